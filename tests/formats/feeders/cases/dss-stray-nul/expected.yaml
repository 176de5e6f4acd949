# A comment ends in a NUL byte. OpenDSS draws 60.01 kW.
- command: feeder feeder.dss
  figures: [[load_kw, 60, 0], [losses_kw, 0.01, 0.002]]

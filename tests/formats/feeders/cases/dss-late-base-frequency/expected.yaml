# OpenDSS's second run draws 60.01 kW. Its first gives no voltage.
- command: feeder feeder.dss
  figures: [[load_kw, 60, 0], [losses_kw, 0.01, 0.002]]
  says: [set to 50 Hz only after]

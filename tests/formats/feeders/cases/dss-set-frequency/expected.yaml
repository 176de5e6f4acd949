# From OpenDSS's own solution.
- command: feeder freq50.dss
  figures: [[load_kw, 2400, 0], [losses_kw, 35.88, 0.01]]

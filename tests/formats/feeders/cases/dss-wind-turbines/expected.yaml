# From the snapshot and the daily solution of DSS-Python 0.16.0b2, which has the class.
- command: feeder feeder.dss
  says: [class WindGen, '"p_max_kw": 1350.0', '"q_max_kvar": 206.1']
  never_says: [spare]
  figures: [[losses_kw, 0.13, 0.005]]
- command: run s.yaml
  says: ["1 wind, by its profile (hill)", "1 wind, by the bundled weather (shore)"]
  values: [[dispatch, agent == "hill", p_kw, [0, 278.45, 1350, 0], 0.01]]
# By hand: a phase of a positive-sequence model stands for three.
- command: feeder one-phase.dss
  says: ['"p_max_kw": 300.0']
  never_says: [far exceed]
  figures: [[losses_kw, 1.35, 0.01]]  # 0.1 ohm × (1,200² + 810²) kVA² / (12.47 kV)²

# The 80 kWh above the reserve deliver 64% of that, and are bought back without a loss.
- command: run s.yaml
  says: [kWh of batteries cell are scaled]
  values: [[dispatch, kind == "storage", p_kw, [51.2, -80], 0.05]]

# The battery is full, and must end so. It sells its 40 kW in the dear hour, and buys back 40 / 0.81 kWh.
- command: run s.yaml
  says: [1 storage (cell), storage state (cell)]
  values: [[dispatch, kind == "storage", p_kw, [40, -40, -9.383], 0.05]]
- command: run s.yaml --set feeder.phases=unbalanced
  values: [[dispatch, kind == "storage", p_kw, [40, -40, -9.383], 0.05]]

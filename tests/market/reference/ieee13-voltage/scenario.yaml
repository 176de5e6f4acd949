horizon: {slots: 1}
feeder: {source: feeder, phases: unbalanced, voltage_pu: [0.975, 1.06]}
substation: {price_per_mwh: 50}
aggregators: {households: 0, fixed_load: nominal}
generators:
  - bus: "680"
    conventional: {p_max_kw: 1200, q_max_kvar: 150, cost_per_mwh: 62, cost_per_mw2h: 15}
  - bus: "611"
    conventional: {p_max_kw: 300, q_max_kvar: 40, cost_per_mwh: 70, cost_per_mw2h: 60}
  - bus: "675"
    connection: a
    conventional: {p_max_kw: 300, q_max_kvar: 40, cost_per_mwh: 75, cost_per_mw2h: 50}

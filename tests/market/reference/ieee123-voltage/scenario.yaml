horizon: {slots: 1}
feeder: {source: feeder, phases: unbalanced, voltage_pu: [0.985, 1.07]}
substation: {price_per_mwh: 50}
aggregators: {households: 0, fixed_load: nominal}
generators:
  - bus: "48"
    conventional: {p_max_kw: 900, q_max_kvar: 100, cost_per_mwh: 60, cost_per_mw2h: 15}
  - bus: "66"
    conventional: {p_max_kw: 900, q_max_kvar: 100, cost_per_mwh: 66, cost_per_mw2h: 20}
  - bus: "46"
    conventional: {p_max_kw: 200, q_max_kvar: 30, cost_per_mwh: 70, cost_per_mw2h: 80}
  - bus: "60"
    connection: a
    conventional: {p_max_kw: 300, q_max_kvar: 40, cost_per_mwh: 72, cost_per_mw2h: 50}

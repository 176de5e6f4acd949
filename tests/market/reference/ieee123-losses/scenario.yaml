horizon: {slots: 1}
feeder: {source: feeder, phases: unbalanced, voltage_pu: [0.9, 1.1]}
substation: {price_per_mwh: 50}
aggregators: {households: 0, fixed_load: nominal}
generators:
  - bus: "48"
    conventional: {p_max_kw: 800, q_max_kvar: 600, cost_per_mwh: 48, cost_per_mw2h: 4}
  - bus: "76"
    conventional: {p_max_kw: 800, q_max_kvar: 600, cost_per_mwh: 47, cost_per_mw2h: 6}
  - bus: "114"
    conventional: {p_max_kw: 200, q_max_kvar: 150, cost_per_mwh: 50, cost_per_mw2h: 20}
  - bus: "65"
    connection: c
    conventional: {p_max_kw: 200, q_max_kvar: 150, cost_per_mwh: 49, cost_per_mw2h: 25}

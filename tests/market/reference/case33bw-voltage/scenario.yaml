# The lower voltage limit binds. Least cost: 225.499 per hour.
version: 1
horizon: {slots: 1}
feeder:
  source: feeder
  model: ac
  voltage_pu: [0.96, 1.05]
substation: {price_per_mwh: 50}
aggregators: {households: 0, fixed_load: nominal}
generators:
  - bus: "18"
    conventional: {p_max_kw: 1500, q_max_kvar: 200, cost_per_mwh: 70, cost_per_mw2h: 20}
  - bus: "25"
    conventional: {p_max_kw: 800, q_max_kvar: 200, cost_per_mwh: 55, cost_per_mw2h: 10}
  - bus: "33"
    conventional: {p_max_kw: 1500, q_max_kvar: 300, cost_per_mwh: 80, cost_per_mw2h: 15}

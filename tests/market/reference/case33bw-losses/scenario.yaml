# Losses alone set the price spread; reactive output is interior. Least cost: 189.406 per hour.
version: 1
horizon: {slots: 1}
feeder:
  source: feeder
  model: ac
  voltage_pu: [0.9, 1.05]
substation: {price_per_mwh: 50}
aggregators: {households: 0, fixed_load: nominal}
generators:
  - bus: "18"
    conventional: {p_max_kw: 1000, q_max_kvar: 600, cost_per_mwh: 45, cost_per_mw2h: 10}
  - bus: "33"
    conventional: {p_max_kw: 1000, q_max_kvar: 1200, cost_per_mwh: 48, cost_per_mw2h: 8}

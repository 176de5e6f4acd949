# A village of four buses, with an agent of every bundled kind. It draws on no bundled data.
name: village
horizon: {slots: 4, slot_minutes: 120}
feeder: {source: feeder, voltage_pu: [0.95, 1.05]}
substation:
  price_per_mwh: {file: prices.csv, column: price, date: 2024-06-10}
aggregators: {households: 12, catalogue: {file: appliances.csv}, fixed_load: 0.3}
generators:
  - bus: farm
    conventional: {p_max_kw: 30, q_max_kvar: 15, cost_per_mwh: 70, cost_per_mw2h: 400}
storage:
  - {bus: school, capacity_kwh: 20, power_kw: 5, initial_kwh: 10}

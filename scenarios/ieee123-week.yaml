# A winter week on the IEEE 123-node feeder, at 15 minutes, with heat pumps and batteries.
version: 2
horizon:
  days: 7
  slot_minutes: 15
  start: "00:00"
  date: "2024-01-15"
  timezone: Europe/Berlin
  look_ahead_hours: 24
feeder:
  source: ieee123
  voltage_pu: [0.95, 1.05]
substation:
  price_per_mwh: typical
  cost_per_mw2h: 3
aggregators:
  participation: 0.4  # docs/reference/households.md has the sources of this and of the delay costs.
  appliances:
    ev: {delay_cost_per_mwh_h: 0.8}
    water_heater: {delay_cost_per_mwh_h: 0.8}
    pool_pump: {delay_cost_per_mwh_h: 0.8}
    dishwasher: {delay_cost_per_mwh_h: 6}
    clothes_washer: {delay_cost_per_mwh_h: 6}
    clothes_dryer: {delay_cost_per_mwh_h: 6}
    range_oven: {delay_cost_per_mwh_h: 100}
  heat_pumps: {ownership: 0.3}
  outdoor_c:  # An assumed cold day.
    by_hour: [-1.8, -2.2, -2.5, -2.8, -3.0, -3.0, -2.9, -2.6, -2.0, -1.0, 0.2, 1.3,
              2.2, 2.8, 3.0, 2.7, 2.0, 1.2, 0.5, 0.0, -0.4, -0.8, -1.1, -1.5]
storage:
  - {bus: "48", capacity_kwh: 400, power_kw: 200, initial_kwh: 200, wear_per_mwh: 5}
  - {bus: "65", capacity_kwh: 300, power_kw: 100, initial_kwh: 150, wear_per_mwh: 5}
  - {bus: "76", capacity_kwh: 600, power_kw: 150, initial_kwh: 300, wear_per_mwh: 5}
generators:
  - bus: "15"
    conventional: {p_max_kw: 100, q_max_kvar: 60, cost_per_mwh: 84, cost_per_mw2h: 120}
    renewable: {kind: pv, capacity_kw: 300}
  - bus: "60"
    conventional: {p_max_kw: 150, q_max_kvar: 90, cost_per_mwh: 92, cost_per_mw2h: 90}
    renewable: {kind: wind, capacity_kw: 400}
  - bus: "21"
    conventional: {p_max_kw: 200, q_max_kvar: 120, cost_per_mwh: 70, cost_per_mw2h: 80}
  - bus: "35"
    conventional: {p_max_kw: 250, q_max_kvar: 150, cost_per_mwh: 78, cost_per_mw2h: 60}
  - bus: "47"
    conventional: {p_max_kw: 200, q_max_kvar: 120, cost_per_mwh: 96, cost_per_mw2h: 70}
  - bus: "57"
    conventional: {p_max_kw: 150, q_max_kvar: 90, cost_per_mwh: 66, cost_per_mw2h: 130}
  - bus: "76"
    conventional: {p_max_kw: 250, q_max_kvar: 150, cost_per_mwh: 88, cost_per_mw2h: 50}
  - bus: "86"
    conventional: {p_max_kw: 150, q_max_kvar: 90, cost_per_mwh: 104, cost_per_mw2h: 80}
  - bus: "97"
    conventional: {p_max_kw: 200, q_max_kvar: 120, cost_per_mwh: 74, cost_per_mw2h: 90}
  - bus: "108"
    conventional: {p_max_kw: 150, q_max_kvar: 90, cost_per_mwh: 112, cost_per_mw2h: 60}

# ieee123 with a narrow voltage band and a weak line, cleared phase by phase, so that both bind and hold.
# It has no PV or wind, since output below a forecast band would break a limit that binds.
version: 2
feeder:
  source: ieee123
  phases: unbalanced
  voltage_pu: [0.99, 1.05]
  ratings:
    - {between: ["35", "40"], rating_kva: 480}
substation:
  price_per_mwh:  # Hourly medians of German day-ahead prices in 2024 (Bundesnetzagentur | SMARD.de, CC BY 4.0).
    by_hour: [79.7, 73.3, 72.1, 71.0, 71.7, 76.9, 86.7, 98.6, 95.9, 80.5, 69.4, 62.3,
              55.8, 51.5, 55.2, 64.4, 71.7, 86.8, 100.1, 113.8, 113.6, 100.0, 92.6, 82.3]
  cost_per_mw2h: 3  # Raises the price by about a quarter at nominal load.
aggregators:
  extra:  # An evening shift at the end of a lateral, whose voltage the taps alone cannot hold.
    - bus: "66"
      name: works
      households: 0
      fixed_kw: 1400
      fixed_kvar: 560
      fixed_shape:
        by_hour: [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 1, 1, 1, 1, 1, 0, 0]
generators:
  - bus: "15"
    conventional: {p_max_kw: 100, q_max_kvar: 60, cost_per_mwh: 84, cost_per_mw2h: 120}
  - bus: "60"
    conventional: {p_max_kw: 150, q_max_kvar: 90, cost_per_mwh: 92, cost_per_mw2h: 90}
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
  # Dear units behind the two limits, so that the feeder can be served, at a price.
  - bus: "49"
    conventional: {p_max_kw: 300, q_max_kvar: 60, cost_per_mwh: 150, cost_per_mw2h: 100}
  - bus: "66"
    conventional: {p_max_kw: 400, q_max_kvar: 60, cost_per_mwh: 140, cost_per_mw2h: 100}

# The study of Bahrami and Amini. Its appendix of inputs is lost: docs/reference/studies.md lists what its text fixes
# and what is assumed. The season is the default, spring.
version: 2
feeder:
  source: ieee123
  model: linear
  voltage_pu: [0.95, 1.05]
  capacity_scale: 15  # 113 aggregators of this size draw many times what the feeder carries.
substation:  # The paper's market buys nothing from outside. As the slack bus, it still covers shortfalls and losses.
  import_max_kw: 0
  export_max_kw: 15000
  export_price_per_mwh: 0  # It takes, unpaid, what renewable units must give and no one can use. The default load leaves none.
  q_max_kvar: 0
  price_per_mwh: 115  # What that cover costs in the books: about the feeder's own mean price.
  cost_per_mw2h: 0  # Stated, so that checkpoints which hold another value resume with their own.
aggregators:
  households: [100, 500]
  # Buses 1 to 114 without 61, which only feeds a transformer.
  buses: ["1", "2", "3", "4", "5", "6", "7", "8", "9", "10", "11", "12", "13", "14",
          "15", "16", "17", "18", "19", "20", "21", "22", "23", "24", "25", "26", "27", "28",
          "29", "30", "31", "32", "33", "34", "35", "36", "37", "38", "39", "40", "41", "42",
          "43", "44", "45", "46", "47", "48", "49", "50", "51", "52", "53", "54", "55", "56",
          "57", "58", "59", "60", "62", "63", "64", "65", "66", "67", "68", "69", "70", "71",
          "72", "73", "74", "75", "76", "77", "78", "79", "80", "81", "82", "83", "84", "85",
          "86", "87", "88", "89", "90", "91", "92", "93", "94", "95", "96", "97", "98", "99",
          "100", "101", "102", "103", "104", "105", "106", "107", "108", "109", "110", "111", "112", "113",
          "114"]
market:
  renewables: offered  # The paper's rule, as are curtail and forecast below.
generators:  # The paper's generator 15 reaches 25 MW, and the others are taken to be as large.
  - bus: "15"
    conventional: {p_max_kw: 25000, q_max_kvar: 15000, cost_per_mwh: 84, cost_per_mw2h: 8}
    renewable: {kind: pv, capacity_kw: 4500, curtail: false, forecast: fixed}
  - bus: "60"
    conventional: {p_max_kw: 25000, q_max_kvar: 15000, cost_per_mwh: 92, cost_per_mw2h: 6}
    renewable: {kind: wind, capacity_kw: 6000, curtail: false, forecast: fixed}
  - bus: "21"
    conventional: {p_max_kw: 25000, q_max_kvar: 15000, cost_per_mwh: 70, cost_per_mw2h: 5.3}
  - bus: "35"
    conventional: {p_max_kw: 25000, q_max_kvar: 15000, cost_per_mwh: 78, cost_per_mw2h: 4}
  - bus: "47"
    conventional: {p_max_kw: 25000, q_max_kvar: 15000, cost_per_mwh: 96, cost_per_mw2h: 4.7}
  - bus: "57"
    conventional: {p_max_kw: 25000, q_max_kvar: 15000, cost_per_mwh: 66, cost_per_mw2h: 8.7}
  - bus: "76"
    conventional: {p_max_kw: 25000, q_max_kvar: 15000, cost_per_mwh: 88, cost_per_mw2h: 3.3}
  - bus: "86"
    conventional: {p_max_kw: 25000, q_max_kvar: 15000, cost_per_mwh: 104, cost_per_mw2h: 5.3}
  - bus: "97"
    conventional: {p_max_kw: 25000, q_max_kvar: 15000, cost_per_mwh: 74, cost_per_mw2h: 6}
  - bus: "108"
    conventional: {p_max_kw: 25000, q_max_kvar: 15000, cost_per_mwh: 112, cost_per_mw2h: 4}

# A load of 500 kW, and a unit that must give 200 kvar while it runs. It is out of service in slot 1.
horizon: {slots: 2}
feeder: {source: ../../two-buses}
aggregators: {households: 0, fixed_load: nominal}
generators:
  - bus: b
    conventional: {p_max_kw: [300, 0], q_min_kvar: [200, 0], q_max_kvar: [200, 0], cost_per_mwh: 60}

# The load is 60 kW times its shape, which is 1 until 06:00 and then 0.1.
- command: run s.yaml --set horizon.slots=1
  says: ["the file's profiles of loads farm", aggregators.fixed_load]
- command: run follow.yaml
  values: [[dispatch, kind == "aggregator", p_kw, [-60, -6], 0.001]]
- command: run follow.yaml --set feeder.phases=unbalanced
  values: [[dispatch, kind == "aggregator", p_kw, [-60, -6], 0.001]]

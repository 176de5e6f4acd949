# A name states no kind. The scenario does, or the class, and a shape says what each can give.
- command: feeder feeder.dss
  says: ["2 dispatchable, at an assumed cost: wind, pv1"]
- command: "run s.yaml --set 'feeder.devices=[{name: PV1, kind: pv}]'"
  values: [[dispatch, agent == "pv1", p_kw, 0, 0.001]]
- command: run s.yaml --set feeder.source=shapes.dss
  values:
    - [dispatch, agent == "wind", p_kw, 20, 0.01]
    - [dispatch, agent == "roof", p_kw, 12, 0.01]

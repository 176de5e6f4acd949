- command: run s.yaml
  says: [mill keep their power factor only where]
  values: [[dispatch, agent == "mill", p_kw, [150, -50], 0.01]]
# As in OpenDSS's daily solution.
- command: "run s.yaml --set 'feeder.devices=[{name: mill, dispatchable: false}]'"
  values: [[dispatch, agent == "mill", q_kvar, [112.5, -37.5], 0.01]]
# Version 1 takes no shapes, so this one does not change the generator's range either.
- command: run s.yaml --set version=1
  values: [[dispatch, agent == "mill", p_kw, [100, 0], 0.01]]

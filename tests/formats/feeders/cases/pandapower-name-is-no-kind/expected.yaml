# pandapower's runopp leaves units at 300 and 120 per MWh off, since the grid costs 70.
- command: run s.yaml
  needs: pandapower
  says: ["1 dispatchable, at the file's cost (Windsor diesel)"]
  values:
    - [dispatch, agent == "Windsor diesel", p_kw, 0, 0.01]
- command: run s.yaml --set feeder.source=priced-pv.json
  needs: pandapower
  values:
    - [dispatch, agent == "PV 1", p_kw, 0, 0.01]
- command: 'run s.yaml --set feeder.source=priced-pv.json --set "feeder.devices=[{name: PV 1, kind: pv}]"'
  needs: pandapower
  says: ["1 pv, by the bundled weather known ahead, at the file's cost (PV 1)"]
  values:
    - [dispatch, agent == "PV 1", p_kw, 0, 0.01]

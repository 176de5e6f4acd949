# The values are those of pandapower's runopp.
- command: run s.yaml
  needs: pandapower
  values:
    - [dispatch, agent == "sgen 0", p_kw, 200, 0.01]
- command: run s.yaml --set feeder.source=grid-limit.json
  needs: pandapower
  says: [at most 300 kW]
  values:
    - [dispatch, kind == "substation", p_kw, 300, 0.05]
    - [prices, bus == "b", active_per_mwh, 120, 0.05]
- command: run s.yaml --set feeder.source=flexible-load.json
  needs: pandapower
  values:
    - [dispatch, agent == "load 1", p_kw, 0, 0.01]

# SimBench's type lv_RES stands for the solar plants of a low-voltage grid.
- command: run s.yaml --set horizon.slots=1 --set horizon.start=01:00
  needs: pandapower
  says: ["1 pv, by the bundled weather, never curtailed (village 1)"]
  values:
    - [dispatch, agent == "village 1", p_kw, 0, 0.001]

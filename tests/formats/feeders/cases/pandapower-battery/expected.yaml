# The battery holds 80 kWh and begins empty. It fills at 40 kW while power is cheap, and then gives that back.
- command: 'run s.yaml --set horizon.slots=6 --set "substation.price_per_mwh=[10, 11, 12, 90, 91, 92]"'
  needs: pandapower
  says: [1 storage (cell)]
  values:
    - [dispatch, agent == "cell", p_kw, [-40, -40, 0, 0, 40, 40], 0.05]
# It does not cancel the 30 kW of load on its bus.
- command: feeder feeder.json
  needs: pandapower
  figures:
    - [load_kw, 30, 1.0e-9]

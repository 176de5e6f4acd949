# From OpenDSS's own solution. A delta winding behind a one-phase line feeds nothing.
- command: feeder feeder.dss
  figures: [[load_kw, 100, 0], [losses_kw, 0.06, 0.01]]
  says: ["no conductor feeds them: some or all phases of buses pole, top, low"]
- command: feeder refused.dss
  figures: [[load_kw, 100, 0], [losses_kw, 0.6, 0.01]]
- command: run s.yaml --set horizon.slots=1 --set aggregators.households=0 --set aggregators.fixed_load=nominal
  values: [[slots, slot == slot, losses_kw, 0.06, 0.1]]

# PYPOWER's runpf: a bus of type 3 whose generator is off is a load bus.
- command: feeder twosub.m
  says: [No generator runs at buses 4]
  figures:
    - [losses_kw, 225.82, 0.01]
    - [voltage_pu.3, 0.9256, 0.0001]

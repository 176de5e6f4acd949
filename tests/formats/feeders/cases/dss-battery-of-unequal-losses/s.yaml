horizon: {slots: 2}
feeder: {source: feeder.dss}
substation: {price_per_mwh: [200, 50]}
aggregators: {households: 0, fixed_load: nominal}

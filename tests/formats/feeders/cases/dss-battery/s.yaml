horizon: {slots: 3}
feeder: {source: feeder.dss}
substation: {price_per_mwh: [200, 50, 60]}
aggregators: {households: 0, fixed_load: nominal}

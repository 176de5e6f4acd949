horizon: {slots: 2, start: "00:00"}
feeder: {source: feeder.dss}
substation: {price_per_mwh: [200, -100]}
aggregators: {households: 0, fixed_load: nominal}

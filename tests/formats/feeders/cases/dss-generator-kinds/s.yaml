horizon: {slots: 1, start: "01:00"}
feeder: {source: feeder.dss}
aggregators: {households: 0, fixed_load: nominal}

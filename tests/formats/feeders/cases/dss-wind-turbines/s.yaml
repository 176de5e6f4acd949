horizon: {slots: 4, start: "00:00"}
feeder: {source: feeder.dss}
aggregators: {households: 0, fixed_load: nominal}

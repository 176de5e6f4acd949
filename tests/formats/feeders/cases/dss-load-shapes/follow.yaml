horizon: {slots: 2, start: "05:00"}
feeder: {source: feeder.dss}
aggregators: {households: 0, fixed_load: file}

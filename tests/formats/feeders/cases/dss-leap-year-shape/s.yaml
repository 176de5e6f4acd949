horizon: {slots: 1, date: 2024-03-01}
feeder: {source: feeder.dss}
aggregators: {households: 0, fixed_load: file}

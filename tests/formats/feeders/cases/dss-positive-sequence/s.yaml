horizon: {slots: 1, start: "12:00"}
feeder: {source: inverters.dss}
aggregators: {households: 0, fixed_load: nominal}

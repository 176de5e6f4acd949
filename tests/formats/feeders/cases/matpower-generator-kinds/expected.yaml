- command: feeder solar-first.m
  says: ["at most 9,000 kW", a price of 70, "1 pv, by the bundled weather: gen 1"]
- {command: feeder changed.m, says: ["Not used: genfuel"], never_says: [Applied the changes]}

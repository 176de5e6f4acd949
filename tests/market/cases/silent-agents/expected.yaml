# One silent agent leaves the others to clear the slot, in no more rounds than usual.
- set: {links.outages: [{agent: aggregator-675, first_slot: 2, last_slot: 3}]}
  phases: [balanced]
  algorithms: [newton]
  values:
    - [slots, slot == 2 or slot == 3, silent_agents, 1, 0]
    - [slots, slot >= 0, rounds, 8, 7]
- set: {links.outages: [{agent: battery, first_slot: 0, last_slot: 3}]}
  algorithms: [newton]
  values:
    - [slots, slot < 4, silent_agents, 1, 0]
    - [slots, slot >= 0, rounds, 10, 10]

# To OpenDSS the bracket ends the value, and `action=dblsave` then writes to the path in the name.
- {command: feeder write.dss, status: 2, says: ["write.dss, line 5"]}

# OpenDSS would take gigabytes for these.
- {command: feeder seasons.dss, status: 2, says: ["seasons.dss, line 5: seasons is above the limit"]}
- {command: feeder numharm.dss, status: 2, says: ["numharm.dss, line 5: numharm is above the limit"]}
- {command: feeder ph_rpn.dss, status: 2, says: ["ph_rpn.dss, line 5: phases is above the limit"]}

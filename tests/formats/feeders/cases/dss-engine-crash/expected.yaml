# Each ends the engine's process.
- {command: feeder meter.dss, child: true, status: 2, says: ["meter.dss, line 5: OpenDSS"]}
- {command: feeder spac.dss, child: true, status: 2, says: ["spac.dss, line 6: OpenDSS"]}
- {command: feeder wdg1.dss, child: true, status: 2, says: ["wdg1.dss, line 5: OpenDSS"]}

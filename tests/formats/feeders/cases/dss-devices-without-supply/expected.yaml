# OpenDSS's own solution has 7.10 kW of losses with the one load, and gives none of these devices any power.
- command: feeder opened.dss
  says: ["terminal is open: load.off, pvsystem.roof, storage.cell"]
  never_says: [becomes]
  figures: [[load_kw, 900, 0.001], [losses_kw, 7.10, 0.01]]
- command: feeder dead-phase.dss
  says: ["no supply: generators mill, roof"]
  never_says: [Devices of]
- command: feeder one-phase-open.dss --phases unbalanced
  says: [some phases of loads shop]
  figures: [[load_kw, 1100, 0.001]]

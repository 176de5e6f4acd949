# OpenDSS's own losses with 1e-6 ohm in their place are 21.21 kW.
- {command: feeder reactor.dss, figures: [[losses_kw, 21.21, 0.01]]}
- {command: feeder reactor.dss --phases unbalanced, figures: [[losses_kw, 21.21, 0.01]]}
- {command: feeder line.dss --phases unbalanced, figures: [[losses_kw, 21.21, 0.01]]}

# The feeder of dss-source-angle, for which OpenDSS finds 144.23 kW.
- {command: feeder feeder, figures: [[losses_kw, 144.23, 0.15]]}
- {command: feeder feeder --phases unbalanced, figures: [[losses_kw, 144.23, 0.15]]}

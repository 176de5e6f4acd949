# The feeder of dss-next-to-no-impedance.
- {command: feeder feeder, figures: [[losses_kw, 21.21, 0.01]]}
- {command: feeder feeder --phases unbalanced, figures: [[losses_kw, 21.21, 0.01]]}

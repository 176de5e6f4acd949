# From OpenDSS's own solution. The neutral has the phase's impedance, and so doubles the drop across the load.
- command: feeder neutral.dss
  figures: [[losses_kw, 0.33, 0.005], [voltage_pu.h, 0.9600, 0.0005]]
- command: feeder neutral.dss --phases unbalanced
  figures: [[losses_kw, 0.33, 0.005], [phase_voltage_pu.h.a, 0.9600, 0.0005]]

# Far above its kV, OpenDSS takes the 300 kW unit for an impedance, which gives 35,820 kW.
- command: feeder feeder.dss
  says: [pvsystem.roof far exceed their stated power, '"p_max_kw": 300.0']
  figures: [[losses_kw, 3.53, 0.01]]

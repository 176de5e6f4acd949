# OpenDSS raises the 300 kW unit to 804 kW, to hold the line at its limit.
- command: feeder feeder.dss --json
  says: ["Not used: gendispatcher (peak)", '"p_max_kw": 300.0']

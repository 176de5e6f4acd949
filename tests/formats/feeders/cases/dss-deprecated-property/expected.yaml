- command: feeder feeder.dss
  says: [invcontrol vv_refreactivepower (roof), Load        60.0 kW, Supply      30.0 kW]

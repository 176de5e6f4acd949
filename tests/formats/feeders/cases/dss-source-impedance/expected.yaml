# OpenDSS's Circuit.Losses is 11.15 kW: it leaves out what the Vsource's own resistance takes.
- command: feeder feeder.dss --phases unbalanced
  figures:
    - [losses_kw, 11.15, 0.01]
- command: run s.yaml --set horizon.slots=1 --set horizon.start=13:00 --set feeder.phases=unbalanced --set substation.price_per_mwh=70
  values:
    - [prices, bus == "sub", active_per_mwh, 70, 0.1]
- command: feeder feeder.dss
  figures:
    - [losses_kw, 11.15, 0.01]
  says: [11.15 kW against its 11.15 kW, "a balanced run's prices and losses include what that impedance takes"]

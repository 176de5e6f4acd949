# MATPOWER's makeAvl: a generator with PMIN < 0 = PMAX is a load of constant power factor.
- command: run dl.yaml
  says: ["1 priced load, at the file's value (gen 2)", a price of 50 per MWh]
  values:
    - [dispatch, agent == "gen 2", p_kw, -1000, 0.01]
    - [dispatch, agent == "gen 2", q_kvar, -500, 0.01]
    - [prices, bus == "1", active_per_mwh, 50, 0.01]
- command: run dl.yaml --set substation.price_per_mwh=70 --set market.solver=cvxpy
  values:
    - [dispatch, agent == "gen 2", q_kvar, -500, 0.01]
    - [prices, bus == "1", active_per_mwh, 70, 0.01]

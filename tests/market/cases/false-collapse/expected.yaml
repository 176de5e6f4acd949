# From PYPOWER's runopf. The optimum is flat: 30 kW move the reactive price by 0.005.
- phases: [balanced]
  algorithms: [newton]
  values: &optimum
    - [dispatch, kind == 'generator', p_kw, 26378, 30]
    - [prices, bus == '2', voltage_pu, 1.05, 1.0e-5]
    - [prices, bus == '2', active_per_mwh, 30, 0.1]
# A first-order method stops at the edge of the price tolerance, which is 0.15 here by default.
- phases: [balanced]
  algorithms: [proximal, gradient]
  set: {market.price_tolerance: 3.0e-4}
  values: *optimum

# By hand: out of service, it gives nothing and is paid nothing.
- values:
    - [dispatch, kind == 'generator', q_kvar, [200, 0], 0.1]
    - [dispatch, kind == 'generator' and slot == 1, payment, 0, 1.0e-9]
# The least is minus the greatest, slot by slot. The unit absorbs what the substation must supply.
- algorithms: [newton]
  set:
    substation: {q_min_kvar: 50, q_max_kvar: 50}
    generators.0.conventional: {p_max_kw: 300, q_max_kvar: [60, 400], cost_per_mwh: 60}
  values:
    - [dispatch, kind == 'generator', q_kvar, -50, 1]

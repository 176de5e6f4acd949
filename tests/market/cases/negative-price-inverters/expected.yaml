# Losses earn money, so the problem is not convex. Both updates must reach the same price.
- phases: [balanced]
  algorithms: [newton, gradient]
  values:
    - [prices, slot == 12, energy_per_mwh, -54.5, 0.16]

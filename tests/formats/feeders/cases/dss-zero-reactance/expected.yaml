# A drop is r p + x q, on 100 kVA: 0.01 * 0.05 + 0.07 * 0.01 at lv, 0.35 * 0.01 at b, and about 0.07 * 0.01 at c.
- command: feeder transformer.dss
  says: ["XHL=0 is read as 7%"]
  figures: [[voltage_pu.lv, 0.9988, 2.0e-5]]
- command: feeder transformer.dss --phases unbalanced
  says: ["0.9988"]
- command: feeder kinds.dss
  says: ["X12=0 is read as 7%", "XLT=0 is read as 30%"]
  figures: [[voltage_pu.b, 0.9965, 2.0e-5], [voltage_pu.c, 0.9993, 1.0e-4]]
# Behind 1 ohm, v^4 - (1 - 2 x q) v^2 + x^2 (p^2 + q^2) = 0, with x p = x q = 1 / 12.47^2.
- command: feeder source.dss
  says: ["in place of next to none: vsource.source"]
  figures: [[voltage_pu.s, 0.99351, 2.0e-5]]
- {command: feeder source-pu.dss, figures: [[voltage_pu.s, 0.99351, 2.0e-5]]}

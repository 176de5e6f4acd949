# From OpenDSS's own solution, with the current that five degrees drive from one source to the other.
- command: feeder twosrc_angle.dss
  figures: [[losses_kw, 144.23, 0.15]]
- command: feeder twosrc_angle.dss --phases unbalanced
  figures: [[losses_kw, 144.23, 0.01]]

# From OpenDSS's own solution, which triples what the one phase carries.
- command: feeder posseq.dss
  figures: [[load_kw, 2400, 0.001], [losses_kw, 19.76, 0.01]]
- {command: feeder posseq.dss --phases unbalanced, status: 2, says: [positive sequence alone]}
# From OpenDSS's solution of the three phases, before MakePosSeq.
- command: feeder inverters.dss
  says: ['"p_max_kw": 300.0', '"p_max_kw": 150.0', '"capacity_kwh": 600.0']
  figures: [[losses_kw, 3.53, 0.01]]
- {command: run s.yaml, values: [[dispatch, agent == "roof", p_kw, 150, 0.01]]}

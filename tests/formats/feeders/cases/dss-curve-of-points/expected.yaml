# 40 kW at 85%, and 80 kW at 92%.
- command: run s.yaml
  child: true
  values: [[dispatch, agent == "roof", p_kw, [34, 73.6], 0.01]]

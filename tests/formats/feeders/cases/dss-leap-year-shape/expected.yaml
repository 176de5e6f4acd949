# Day n of 366 has the multiplier n / 1000, and 1 March is day 61.
- {command: run s.yaml, values: [[dispatch, kind == "aggregator", p_kw, -54.9, 0.001]]}

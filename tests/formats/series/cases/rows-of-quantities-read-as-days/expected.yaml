- {scenario: scenario.yaml, error: "`where`.*east zone.*west zone.*Energy bought"}
- keys: {file: prices.txt, where: {column 1: Price in the east zone (EUR/MWh)}}
  figures: {count: 24, sum: 1272}
- scenario: scenario.yaml
  set: {substation.price_per_mwh.where: {column 1: Price in the east zone (EUR/MWh)}}
  values: {0: 47.5, 18: 41.5, 23: 46.5}
- {keys: {file: prices.txt, where: {column 1: Energy bought (MWh)}}, error: holds energy}

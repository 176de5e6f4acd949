- scenario: scenario.yaml
  values: {0: 107.5, 17: 124.5, 18: 101.5}
  says: "column 'LMP': 24 rows .line 2 to 25.; unit per MWh .assumed.; stamps in 'Interval' are ends.* line 8"
- {keys: {file: prices.csv}, figures: {start: "2024-05-14T00:00:00"}}
- {keys: {file: prices.csv, timezone: America/Chicago}, values: [107.5], says: "'GMTIntervalEnd' are ends"}
- {keys: {file: numbered.csv}, values: [107.5]}
- {keys: {file: split.csv}, values: [107.5]}

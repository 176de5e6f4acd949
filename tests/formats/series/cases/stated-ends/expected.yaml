- {keys: {file: two-rates.csv}, values: [20, 50, 50, 50, 50, 50, 50, 50, 50, 50, 50, 50, 50, 50, 50, 50, 50, 20, 20]}
- {keys: {file: ranges.csv}, values: [20, 50, 50, 50, 50, 50, 50, 50, 50, 50, 50, 50, 50, 50, 50, 50, 50, 50, 20]}
- {keys: {file: part-of-day.csv}, from: 20, error: but the file from 00:00 to 19:00}
- keys: {file: octopus.json, date: 2024-05-14, unit: p/kWh, run_timezone: Europe/London}
  from: 22
  values: [280, 280, 90, 90, 90, 90, 90, 300]

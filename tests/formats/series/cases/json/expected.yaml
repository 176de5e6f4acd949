- keys: {file: awattar.json}
  from: 22
  values: &night [1422, 1423, 1500, 1501]
- keys: {file: energy-charts.json}
  from: 22
  values: *night
- keys: {file: named-arrays.json, column: Wind onshore, unit: EUR/MWh}
  from: 22
  values: *night
- keys: {file: smard.json, unit: EUR/MWh}
  from: 22
  values: *night
- keys: {file: octopus.json, column: inc_vat, unit: p/kWh}
  from: 22
  values: *night
- keys: {file: energi-data.json, column: SpotPriceEUR, unit: EUR/MWh, where: {PriceArea: DK1}}
  from: 22
  values: *night
- keys: {file: elexon.json, column: systemSellPrice, unit: GBP/MWh}
  from: 22
  values: *night
- keys: {file: comed.json, unit: ct/kWh}
  from: 22
  values: *night
- keys: {file: tibber.json, column: total, unit: EUR/kWh}
  from: 22
  values: *night
- keys: {file: nord-pool.json, column: NO1, unit: EUR/MWh, timezone: Europe/Oslo}
  from: 22
  values: *night
- keys: {file: keyed.json}
  from: 22
  values: *night
- keys: {file: columns.json}
  from: 22
  values: *night
- keys: {file: split.json}
  from: 22
  values: *night
- keys: {file: fields.json, unit: $/MWh}
  from: 22
  values: *night
- keys: {file: by-day.json, unit: EUR/MWh, date: 2024-05-14}
  from: 22
  values: *night
- keys: {file: zones.json, unit: EUR/MWh, member: DE}
  from: 22
  values: *night
- {keys: {file: lines.jsonl}, from: 22, values: *night}
- {keys: {file: eia.json, timezone: UTC-1}, use: power, from: 21, values: [1422000, 1423000], says: are ends}
- {keys: {file: open-meteo.json, timezone: UTC}, use: temperatures, from: 20, values: [10, 15, 20, 25]}
- {keys: {file: comed.json}, from: 22, error: "no unit is stated.*`unit`"}
- {keys: {file: tibber.json}, error: "`column`.*'total', 'tax'"}
- {keys: {file: energi-data.json, column: SpotPriceEUR}, error: "'records', entry.*`where`.*'DK2'"}
- {keys: {file: zones.json}, error: "`member`.*'DE'.*'FR'"}
- {keys: {file: uneven.json}, error: "'time' has 4 times and 'price' 3 values"}
- {keys: {file: start-only.json}, error: "`first_time`"}
- {keys: {file: start-only.json, first_time: "2024-05-14 00:00"}, values: [1406]}
- {keys: {file: refusal.json}, error: "no list of values.*Too many requests"}
- {keys: {file: cut-short.json}, error: "line 2: this is not valid JSON"}
- {keys: {file: no-currency.json}, from: 22, error: "may be cents.*`unit`"}
- {keys: {file: no-currency.json, unit: ct/kWh}, from: 22, values: [14220, 14230]}
- {keys: {file: dotnet.json, unit: EUR/MWh, timezone: UTC-1}, from: 21, values: [1422, 1423, 1500]}
- {keys: {file: positions.json}, error: a start and a position}

- {keys: {file: one.zip}, from: 22, values: [1422, 1423, 1500, 1501], says: "'prices.csv', line 2 to 5"}
- {keys: {file: prices.csv.gz}, from: 22, values: [1422, 1423, 1500, 1501]}
- {keys: {file: days.zip}, error: "`where`.*'N.Y.C.'"}
- keys: {file: days.zip, where: {Name: N.Y.C.}}
  from: 23
  values: [1423, 1500]
  says: "'20240514damlbmp_zone.csv', line 3 to '20240515damlbmp_zone.csv', line 5"
- {keys: {file: markets.zip, where: {Name: N.Y.C.}}, error: "`member`.*ahead.*realtime"}
- {keys: {file: markets.zip, where: {Name: N.Y.C.}, member: "2024*ahead"}, from: 22, values: [1422, 1423, 1500, 1501]}
- {keys: {file: markets.zip, member: intraday}, error: "`member`.*20240514_ahead.csv"}
- {keys: {file: kinds.zip}, error: "`member`.*'load.csv', 'prices.csv'"}
- {keys: {file: kinds.zip, column: price}, from: 22, values: [1422, 1423, 1500, 1501], says: "Not used: 'load.csv'"}
- {keys: {file: titled.zip, date: 2024-05-14, where: {Node: ELM.HUB, Value: LMP}}, from: 22, values: [1422, 1423, 1500, 1501]}
- {keys: {file: named.zip}, from: 22, values: [1422, 1423, 1500, 1501]}
- {keys: {file: undated.zip}, error: "`member`.*'east.csv', 'west.csv'"}
- {keys: {file: nested.zip, column: RRP, where: {REGIONID: NSW1}}, from: 22, values: [1422, 1423, 1500, 1501]}
- {keys: {file: nested.zip, member: TRADING_PRICE, where: {REGIONID: NSW1}}, from: 22, values: [1422, 1423, 1500, 1501]}
- {keys: {file: damaged.zip}, error: "'b.csv', line 2, column 'price': 'oops'"}

# A run of the market. Only feeder.source is required, and paths are relative to this file.
# `feedermarket check FILE` lists every fault. `feedermarket schema` describes every key.
version: 2                     # of this format: it keeps the file's meaning when defaults change
seed: 1                        # the same seed repeats a run exactly
# season: winter               # selects appliances, wind, sun and typical prices; unset: by the date, or spring

horizon:
  slots: 24                    # or days: 7
  slot_minutes: 60
  start: "06:00"
  look_ahead_hours: 24         # each slot plans this far, past the end of the run too
  # date: 2024-06-21           # seasons and files then follow the calendar
  # timezone: Europe/Berlin

feeder:
  source: ieee13               # a bundled name, a .dss, .m or pandapower .json file, or a folder of tables
  model: ac                    # or linear, the lossless model
  # voltage_pu: [0.95, 1.05]   # unset: a band that holds the feeder's own power flow
  # controls: local            # regulators and capacitors keep to their own settings; unset: coordinated
  # ratings:
  #   - {between: ["632", "633"], rating_kva: 300}

substation:
  # A number, one value a slot, {by_hour: [24 values]}, or {file: prices.csv, column: price, date: 2024-06-21}
  price_per_mwh: typical       # the season's median day in Germany
  cost_per_mw2h: 3             # at an import of p MW the price is higher by 2 * 3 * p
  # export_price_per_mwh: 20   # unset: the price above
  # import_max_kw: 4000        # this, export_max_kw, p_min_kw and p_max_kw may vary by slot, as prices do

aggregators:                   # one at each bus with a load
  households: from_feeder      # or a count for each, or a range such as [100, 500]
  fixed_load: none             # or nominal: the feeder's own loads, whatever the price
  ev_share: 0.2
  participation: 0.4           # the share of households that answer prices; unset: all
  appliances:                  # what an hour of waiting costs; unset: nothing. Sources: docs/reference/households.md
    ev: {delay_cost_per_mwh_h: 0.8}
    water_heater: {delay_cost_per_mwh_h: 0.8}
    pool_pump: {delay_cost_per_mwh_h: 0.8}
    dishwasher: {delay_cost_per_mwh_h: 6}  # also: window_hours: [4, 12]
    clothes_washer: {delay_cost_per_mwh_h: 6}
    clothes_dryer: {delay_cost_per_mwh_h: 6}
    range_oven: {delay_cost_per_mwh_h: 100}
    # sauna: {type: 2, ownership: 0.05, power_kw: 6, energy_kwh: 9}
  # tariff_per_mwh: 150        # households answer and pay this instead of nodal prices; any form of a price
  # heat_pumps: {ownership: 0.3}
  # outdoor_c: 4

generators:                    # with another feeder, change these buses too
  - bus: "675"
    conventional: {p_max_kw: 400, q_max_kvar: 200, cost_per_mwh: 80, cost_per_mw2h: 20}  # 80 p + 20 p², p in MW
  - bus: "680"
    renewable: {kind: pv, capacity_kw: 300}  # also: curtail: false, forecast: fixed, inverter_kva: 330
  # - bus: "634"
  #   conventional: {blocks: [{p_kw: 100, cost_per_mwh: 60}, {p_kw: 50, cost_per_mwh: 110}]}

# storage:
#   - {bus: "671", capacity_kwh: 200, power_kw: 100, round_trip_efficiency: 0.9,
#      initial_kwh: 100, min_kwh: 20, final_kwh: 50, inverter_kva: 110}

market:
  algorithm: newton            # or proximal, in which agents reveal no slopes, or gradient
  renewables: secure           # limits hold at the bottom of the forecasts too; offered: only at the offers

# links: {loss: 0.1, delay_ms: 20, outages: [{agent: generator-675, first_slot: 3, last_slot: 5}]}

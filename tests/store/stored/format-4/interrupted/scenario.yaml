version: 2
name: village
seed: 1
season: spring
horizon:
  slots: 4
  days: null
  slot_minutes: 120
  start: "06:00"
  date: null
  timezone: null
  look_ahead_hours: null
  graded_steps: true
feeder:
  source: "../../input/feeder"
  model: ac
  phases: balanced
  voltage_pu: [0.95, 1.05]
  controls: coordinated
  slack_voltage_pu: null
  capacity_scale: 1.0
  file_ratings: true
  file_generators: true
  file_profiles: true
  file_substation: true
  devices: []
  ratings: []
substation:
  price_per_mwh:
    file: "../../input/prices.csv"
    sheet: null
    encoding: null
    separator: null
    decimal: null
    member: null
    where: {}
    time_column: null
    date_order: null
    file_timezone: null
    timezone: null
    column: price
    date: "2024-06-10"
    unit: null
    stamps: null
    step_minutes: null
    first_time: null
    fill_gaps_minutes: 0.0
  export_price_per_mwh: null
  cost_per_mw2h: 0.0
  import_max_kw: null
  export_max_kw: null
  q_max_kvar: null
  q_min_kvar: null
aggregators:
  buses: loaded
  count: null
  households: 12
  fixed_load: 0.3
  power_factor: null
  ev_share: null
  catalogue:
    file: "../../input/appliances.csv"
    sheet: null
    encoding: null
    separator: null
    decimal: null
  appliances: {}
  utility: log
  demand_response: true
  participation: 1.0
  tariff_per_mwh: null
  heat_pumps: null
  air_conditioners: null
  outdoor_c: null
  extra: []
generators:
- bus: farm
  connection: null
  name: null
  conventional:
    p_max_kw: 30.0
    p_min_kw: 0.0
    q_max_kvar: 15.0
    q_min_kvar: null
    cost_per_mwh: 70.0
    blocks: []
    cost_per_mw2h: 400.0
    fixed_cost_per_h: 0.0
  renewable: null
storage:
- bus: school
  connection: null
  name: null
  capacity_kwh: 20.0
  power_kw: 5.0
  round_trip_efficiency: 0.9
  initial_kwh: 10.0
  min_kwh: 0.0
  final_kwh: null
  inverter_kva: null
  wear_per_mwh: 0.0
market:
  algorithm: newton
  renewables: secure
  risk_weight: 5.0
  price_cap_per_mwh: 5000.0
  balance_tolerance: 0.0001
  price_tolerance: 0.003
  voltage_tolerance_pu: 0.01
  round_limit: null
  polygon_sides: 12
  gradient_step: 1.0
  solver: fast
  foresight: false
links:
  loss: 0.0
  delay_ms: 0.0
  jitter_ms: 0.0
  retry_ms: 200.0
  deadline_ms: 2000.0
  seed: null
  outages: []

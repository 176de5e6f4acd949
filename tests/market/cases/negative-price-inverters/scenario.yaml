seed: 111
season: spring
horizon: {slots: 13, slot_minutes: 15, start: "10:00", look_ahead_hours: 12}
feeder: {source: ieee13, voltage_pu: [0.95, 1.05]}
substation:
  price_per_mwh:
    by_hour: [60, 55, 50, 50, 55, 65, 80, 90, 60, 20, -5, -30, -60, -80, -50, -10, 30, 80, 130, 180, 160, 110, 90, 70]
  cost_per_mw2h: 3
generators:
  - {bus: "675", conventional: {p_max_kw: 400, q_max_kvar: 240, cost_per_mwh: 78, cost_per_mw2h: 40}}
  - bus: "634"
    conventional: {p_max_kw: 150, q_max_kvar: 90, cost_per_mwh: 92, cost_per_mw2h: 80}
    renewable: {kind: pv, capacity_kw: 300}
  - {bus: "680", renewable: {kind: pv, capacity_kw: 3000, inverter_kva: 3000}}
  - {bus: "652", renewable: {kind: pv, capacity_kw: 500}}
storage:
  - {bus: "675", capacity_kwh: 800, power_kw: 400, initial_kwh: 200, inverter_kva: 450}
  - {bus: "611", capacity_kwh: 200, power_kw: 100, initial_kwh: 0}
market: {round_limit: 2000}

horizon: {slots: 5}
feeder: {source: ieee13}
generators:
  - {name: unit, bus: "675", conventional: {p_max_kw: 300, cost_per_mwh: 60, cost_per_mw2h: 40}}
storage:
  - {name: battery, bus: "671", capacity_kwh: 400, power_kw: 200}

// The charts of the chosen bus.

const LIMIT_LINE = { color: "#d55e00", dash: "dot", width: 1.5 };
const PANEL_GAP = 0.025; // Of the chart's width.

class BusCharts {
  constructor(day, bus) {
    Object.assign(this, { day, bus, data: day.data, points: day.pointsAt[bus] });
    this.mode = this.data.times.length > 1 ? "lines" : "markers";
  }

  draw() {
    if (!this.data.unbalanced) return Promise.all([this.priceParts("bus-price"), this.busVoltage()]);
    return Promise.all([this.phasePrices(), this.phaseVoltages(), this.priceParts("bus-parts"), this.unbalance()]);
  }

  trace(column, index, name, style) {
    const x = this.data.times;
    return { name, x, y: x.map((_, slot) => this.day.inSlot(column, slot)[index]), ...style };
  }

  phaseLine(column, point, suffix = "", line = {}) {
    const phase = this.data.points.phase[point];
    const color = this.data.phaseColours[phase];
    const style = { mode: this.mode, line: { color, ...line }, legendgroup: phase, showlegend: !suffix };
    return this.trace(column, point, `Phase ${phase}${suffix}`, style);
  }

  chart(id, title, traces, layout = {}, whyEmpty = "No phase of this bus has a supply.") {
    const axes = { xaxis: this.data.timeAxis, yaxis: { title: { text: title } } };
    if (traces.length) return drawChart(element(id), traces, { ...axes, ...layout });
    const note = { text: whyEmpty, showarrow: false, xref: "paper", yref: "paper", x: 0.5, y: 0.5 };
    return drawChart(element(id), [], { xaxis: { visible: false }, yaxis: { visible: false }, annotations: [note] });
  }

  limits() {
    const { times, buses } = this.data;
    return [buses.lowest[this.bus], buses.highest[this.bus]].filter(Number.isFinite).map((level, index) => (
      { name: "Limits", x: times, y: times.map(() => level), mode: this.mode, showlegend: index === 0, line: LIMIT_LINE }
    ));
  }

  // A panel for each phase, all on one price axis.
  priceParts(id) {
    const count = this.points.length;
    const layout = { barmode: "relative" };
    const traces = this.points.flatMap((point, panel) => {
      const number = panel ? panel + 1 : "";
      if (this.data.unbalanced) {
        const step = (1 + PANEL_GAP) / count;
        layout[`xaxis${number}`] = {
          ...this.data.timeAxis, nticks: 5, anchor: "y", title: { text: `Phase ${this.data.points.phase[point]}` },
          domain: [panel * step, Math.min((panel + 1) * step - PANEL_GAP, 1)],
        };
      }
      const trace = (column, name, style) =>
        this.trace(column, point, name, { xaxis: `x${number}`, legendgroup: name, showlegend: !panel, ...style });
      const parts = Object.entries(this.data.partColours).map(([part, color]) =>
        trace(`${part}_per_mwh`, part[0].toUpperCase() + part.slice(1), { type: "bar", marker: { color } }));
      return [...parts, trace("active_per_mwh", "Price", { mode: "markers", marker: { color: INK, size: 4 } })];
    });
    return this.chart(id, "Price (per MWh)", traces, layout);
  }

  busVoltage() {
    const [mode, [point]] = [this.mode, this.points];
    const traces = [
      this.trace("voltage_pu", point, "Market", { mode, line: { color: "#0072b2" } }),
      this.trace("ac_voltage_pu", point, "Delivered", { mode, line: { color: INK, dash: "dash" } }),
    ];
    return this.chart("bus-voltage", "Voltage (p.u.)", [...traces, ...this.limits()]);
  }

  phasePrices() {
    return this.chart("bus-price", "Price (per MWh)", this.points.map((point) => this.phaseLine("active_per_mwh", point)));
  }

  phaseVoltages() {
    const traces = this.points.flatMap((point) => [
      this.phaseLine("voltage_pu", point),
      this.phaseLine("ac_voltage_pu", point, ", delivered", { dash: "dash", width: 1 }),
    ]);
    return this.chart("bus-voltage", "Voltage (p.u.)", traces.length ? [...traces, ...this.limits()] : []);
  }

  unbalance() {
    const style = { mode: this.mode, line: { color: INK } };
    const traces = this.points.length === 3 ? [this.trace("unbalance_percent", this.bus, "Unbalance", style)] : [];
    const yaxis = { title: { text: "Unbalance factor (%)" }, rangemode: "tozero" };
    return this.chart("bus-unbalance", "", traces, { yaxis }, "Only a bus with three phases has an unbalance factor.");
  }
}

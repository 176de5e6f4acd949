// The map's controls, and the charts of the chosen bus. Names reach the page through textContent alone.

// `span` is the least range of the colour scale, so that rounding noise does not look like a pattern.
const QUANTITIES = {
  active_per_mwh: { label: "Active price", unit: "per MWh", decimals: 2, span: 0.1 },
  reactive_per_mvarh: { label: "Reactive price", unit: "per Mvarh", decimals: 2, span: 0.1 },
  voltage_pu: { label: "Market voltage", unit: "p.u.", decimals: 4, span: 0.001 },
  ac_voltage_pu: { label: "Delivered voltage", unit: "p.u.", decimals: 4, span: 0.001 },
  ac_loading_percent: { label: "Delivered loading", unit: "%", decimals: 0, span: 1, ofBranches: true },
};
const PLAY_MS = 12000; // For the whole day.
const AGENTS_NAMED = 4;

const element = (id) => document.getElementById(id);

async function unpack(text) {
  const bytes = Uint8Array.from(atob(text), (character) => character.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Float32Array(await new Response(stream).arrayBuffer());
}

function scaleOf(values, span) {
  let [low, high] = [Infinity, -Infinity];
  for (const value of values) {
    if (value < low) low = value;
    if (value > high) high = value;
  }
  const padding = Math.max(span - (high - low), 0) / 2;
  return [low - padding, high + padding];
}

class Explorer {
  constructor(data, series) {
    Object.assign(this, { data, series, bus: data.firstBus, timer: null });
    this.map = new FeederCanvas(element("map"), data, (bus, event) => this.tip(bus, event), (bus) => this.choose(bus));
    element("ramp").style.background = `linear-gradient(to right, ${RAMP.map((colour) => `rgb(${colour})`)})`;
    for (const [kind, { glyph, label }] of Object.entries(SYMBOLS)) {
      if (!data.agents.some((agent) => agent[1] === kind)) continue;
      element("symbols").appendChild(document.createElement("span")).textContent = `${glyph} ${label}`;
    }
    data.buses.name.forEach((name) => element("bus-names").append(new Option("", name)));
    element("slot").value = data.firstSlot;
    for (const id of ["slot", "quantity", "whole-day"]) element(id).addEventListener("input", () => this.colour());
    element("bus").addEventListener("input", (event) => this.chooseByName(event.target));
    element("play").addEventListener("click", () => this.playOrPause());
    element("zoom-in").addEventListener("click", () => this.map.zoomBy(2));
    element("zoom-out").addEventListener("click", () => this.map.zoomBy(0.5));
    element("zoom-fit").addEventListener("click", () => this.map.fit());
  }

  get slot() {
    return element("slot").valueAsNumber;
  }

  inSlot(name, slot = this.slot) {
    const size = this.series[name].length / this.data.times.length;
    return this.series[name].subarray(slot * size, (slot + 1) * size);
  }

  colour() {
    const name = element("quantity").value;
    const { unit, decimals, span, ofBranches } = QUANTITIES[name];
    const values = this.inSlot(name);
    const [low, high] = scaleOf(element("whole-day").checked ? this.series[name] : values, span);
    const share = (index) => (values[index] - low) / (high - low);
    const { start, end } = this.data.branches;
    this.map.draw({
      chosen: this.bus,
      bus: ofBranches ? () => NaN : share,
      branch: ofBranches ? share : (branch) => (share(start[branch]) + share(end[branch])) / 2,
    });
    element("scale-low").textContent = low.toFixed(decimals);
    element("scale-high").textContent = `${high.toFixed(decimals)} ${unit}`;
    const status = this.data.statuses[this.slot];
    const warning = status === "cleared" ? "" : ` · ${status.replace("_", " ")}`;
    element("slot-label").textContent = `Slot ${this.slot} · ${this.data.times[this.slot]}${warning}`;
    element("slot-label").classList.toggle("uncleared", Boolean(warning));
  }

  playOrPause() {
    const slots = this.data.times.length;
    const step = () => {
      element("slot").value = (this.slot + 1) % slots;
      this.colour();
    };
    this.timer = this.timer ? clearInterval(this.timer) : setInterval(step, Math.min(PLAY_MS / slots, 1000));
    element("play").textContent = this.timer ? "Pause" : "Play";
  }

  tip(bus, event) {
    const tip = element("tip");
    tip.hidden = bus < 0;
    if (tip.hidden) return;
    const { start, end } = this.data.branches;
    const lines = [`Bus ${this.data.buses.name[bus]}`];
    for (const [name, { label, unit, decimals, ofBranches }] of Object.entries(QUANTITIES)) {
      const values = this.inSlot(name);
      const here = ofBranches ? values.filter((_, branch) => start[branch] === bus || end[branch] === bus) : [values[bus]];
      const most = Math.max(...here.filter(Number.isFinite));
      if (Number.isFinite(most)) lines.push(`${label}: ${ofBranches ? "up to " : ""}${most.toFixed(decimals)} ${unit}`);
    }
    const agents = this.data.agents.filter((agent) => agent[2] === bus).map((agent) => agent[0]);
    if (agents.length) lines.push(`Agents: ${agents.slice(0, AGENTS_NAMED).join(", ")}${agents.length > AGENTS_NAMED ? ", …" : ""}`);
    tip.textContent = lines.join("\n");
    const onTheRight = event.offsetX > element("map").clientWidth / 2;
    tip.style.left = `${event.offsetX + (onTheRight ? -tip.offsetWidth - 14 : 14)}px`;
    tip.style.top = `${event.offsetY + 14}px`;
  }

  chooseByName(input) {
    const bus = this.data.buses.name.indexOf(input.value);
    if (bus >= 0) this.choose(bus);
    else input.setCustomValidity("The feeder has no bus of this name.");
  }

  choose(bus) {
    this.bus = bus;
    element("bus").value = element("bus-name").textContent = this.data.buses.name[bus];
    element("bus").setCustomValidity("");
    this.colour();
    return Promise.all([this.chartPrice(), this.chartVoltage()]);
  }

  overTheDay(column, name, style) {
    const x = this.data.times;
    return { name, x, y: x.map((_, slot) => this.inSlot(column, slot)[this.bus]), ...style };
  }

  chartPrice() {
    const parts = Object.entries(this.data.partColours).map(([part, color]) =>
      this.overTheDay(`${part}_per_mwh`, part[0].toUpperCase() + part.slice(1), { type: "bar", marker: { color } }));
    const total = this.overTheDay("active_per_mwh", "Price", { mode: "markers", marker: { color: INK, size: 4 } });
    const layout = { barmode: "relative", xaxis: this.data.timeAxis, yaxis: { title: { text: "Price (per MWh)" } } };
    return drawChart(element("bus-price"), [...parts, total], layout);
  }

  chartVoltage() {
    const { times, buses } = this.data;
    const mode = times.length > 1 ? "lines" : "markers";
    const limits = [buses.lowest[this.bus], buses.highest[this.bus]].filter(Number.isFinite).map((level, index) => ({
      name: "Limits", x: times, y: times.map(() => level), mode, showlegend: index === 0,
      line: { color: "#d55e00", dash: "dot", width: 1.5 },
    }));
    const traces = [
      this.overTheDay("voltage_pu", "Market", { mode, line: { color: "#0072b2" } }),
      this.overTheDay("ac_voltage_pu", "Delivered", { mode, line: { color: INK, dash: "dash" } }),
    ];
    const layout = { xaxis: this.data.timeAxis, yaxis: { title: { text: "Voltage (p.u.)" } } };
    return drawChart(element("bus-voltage"), [...traces, ...limits], layout);
  }
}

async function showMap() {
  const data = JSON.parse(element("map-data").textContent);
  const series = await Promise.all(Object.entries(data.series).map(async ([name, text]) => [name, await unpack(text)]));
  await new Explorer(data, Object.fromEntries(series)).choose(data.firstBus);
  document.body.dataset.map = "drawn";
}

showMap();

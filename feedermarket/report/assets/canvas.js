// The feeder on a canvas, which redraws thousands of buses within a frame and needs no WebGL.

// Viridis without its palest end, which would vanish on white.
const RAMP = [[68, 1, 84], [65, 68, 135], [42, 120, 142], [34, 168, 132], [122, 209, 81], [226, 208, 27]];
const NO_VALUE = "#c5ced8";
const SYMBOLS = {
  substation: { glyph: "□", label: "Substation", corners: 4, turn: Math.PI / 4 },
  generator: { glyph: "△", label: "Generator", corners: 3, turn: -Math.PI / 2 },
  storage: { glyph: "◇", label: "Battery", corners: 4, turn: 0 },
  custom: { glyph: "▽", label: "Your agent", corners: 3, turn: Math.PI / 2 },
};
const MARGIN_PX = 22;
const REACH_PX = 16; // How near the pointer must be to a bus.
const CLICK_PX = 4; // A drag shorter than this is a click.
const CLOSEST_ZOOM = 500;
const MOST_LABELS = 60;
const LABEL_PX = 11;

function rampColour(share) {
  if (!Number.isFinite(share)) return NO_VALUE;
  const at = Math.min(Math.max(share, 0), 1) * (RAMP.length - 1);
  const below = Math.min(Math.floor(at), RAMP.length - 2);
  return `rgb(${RAMP[below].map((low, i) => Math.round(low + (RAMP[below + 1][i] - low) * (at - below)))})`;
}

class FeederCanvas {
  constructor(canvas, data, onHover, onClick) {
    Object.assign(this, { canvas, data, zoom: 1, panX: 0, panY: 0, paint: null });
    this.extent = [0, 1].map((axis) => data.buses.place.reduce((most, place) => Math.max(most, place[axis]), 1e-9));
    this.listen(onHover, onClick);
    new ResizeObserver(() => this.draw()).observe(canvas);
  }

  listen(onHover, onClick) {
    const canvas = this.canvas;
    let drag = null;
    canvas.addEventListener("pointerdown", (event) => {
      drag = { x: event.offsetX, y: event.offsetY, travelled: 0 };
      canvas.setPointerCapture(event.pointerId);
    });
    canvas.addEventListener("pointermove", (event) => {
      if (!drag) return onHover(this.busAt(event), event);
      const [dx, dy] = [event.offsetX - drag.x, event.offsetY - drag.y];
      drag = { x: event.offsetX, y: event.offsetY, travelled: drag.travelled + Math.hypot(dx, dy) };
      this.panX += dx;
      this.panY += dy;
      this.draw();
    });
    canvas.addEventListener("pointerup", (event) => {
      const bus = this.busAt(event);
      if (drag?.travelled < CLICK_PX && bus >= 0) onClick(bus);
      drag = null;
    });
    canvas.addEventListener("pointercancel", () => (drag = null));
    canvas.addEventListener("pointerleave", (event) => onHover(-1, event));
    canvas.addEventListener("wheel", (event) => {
      if (!event.ctrlKey && !event.metaKey) return; // The plain wheel scrolls the page.
      event.preventDefault();
      const [x, y] = [event.offsetX - canvas.clientWidth / 2, event.offsetY - canvas.clientHeight / 2];
      this.zoomBy(event.deltaY < 0 ? 1.25 : 0.8, x, y);
    }, { passive: false });
  }

  // The point (x, y), counted from the middle of the canvas, stays where it is.
  zoomBy(wanted, x = 0, y = 0) {
    const factor = Math.min(Math.max(this.zoom * wanted, 1), CLOSEST_ZOOM) / this.zoom;
    this.zoom *= factor;
    this.panX = x + (this.panX - x) * factor;
    this.panY = y + (this.panY - y) * factor;
    this.draw();
  }

  fit() {
    Object.assign(this, { zoom: 1, panX: 0, panY: 0 });
    this.draw();
  }

  pixels() {
    const { clientWidth: width, clientHeight: height } = this.canvas;
    const [wide, high] = this.extent;
    const scale = this.zoom * Math.min((width - 2 * MARGIN_PX) / wide, (height - 2 * MARGIN_PX) / high);
    return this.data.buses.place.map(([x, y]) => [
      width / 2 + this.panX + (x - wide / 2) * scale,
      height / 2 + this.panY - (y - high / 2) * scale,
    ]);
  }

  busAt(event) {
    let [nearest, least] = [-1, REACH_PX];
    this.pixels().forEach(([x, y], bus) => {
      const distance = Math.hypot(x - event.offsetX, y - event.offsetY);
      if (distance < least) [nearest, least] = [bus, distance];
    });
    return nearest;
  }

  // `paint` holds the chosen bus, and the share of the colour scale for a bus and for a branch.
  draw(paint = this.paint) {
    if (!(this.paint = paint)) return;
    const { canvas, data } = this;
    canvas.width = canvas.clientWidth * devicePixelRatio;
    canvas.height = canvas.clientHeight * devicePixelRatio;
    const pen = canvas.getContext("2d");
    pen.scale(devicePixelRatio, devicePixelRatio);
    const at = this.pixels();
    // Dots shrink as the buses crowd, and grow again on zooming in.
    const radius = Math.min(Math.max(50 * Math.sqrt(this.zoom / at.length), 1), 7);
    const outline = (corners) => {
      pen.beginPath();
      corners.forEach((corner) => pen.lineTo(...corner));
      pen.closePath();
      pen.stroke();
    };
    const circle = (bus, size) => {
      pen.beginPath();
      pen.arc(...at[bus], size, 0, 2 * Math.PI);
    };

    // What has no value is drawn thin, as well as grey.
    pen.lineJoin = "round";
    data.branches.start.forEach((start, branch) => {
      const share = paint.branch(branch);
      pen.lineWidth = Number.isFinite(share) ? Math.max(1.3, radius / 2) : 1;
      pen.strokeStyle = rampColour(share);
      outline([at[start], at[data.branches.end[branch]]]);
    });
    // Buses with a value come last, so that none is hidden by a neighbour without one.
    for (const hasValue of [false, true]) {
      at.forEach((_, bus) => {
        const share = paint.bus(bus);
        if (Number.isFinite(share) !== hasValue) return;
        pen.fillStyle = rampColour(share);
        circle(bus, hasValue ? radius : 0.6 * radius);
        pen.fill();
      });
    }
    Object.assign(pen, { lineWidth: 1.2, strokeStyle: INK });
    for (const [, kind, bus] of data.agents) {
      if (!SYMBOLS[kind]) continue;
      const { corners, turn } = SYMBOLS[kind];
      const size = 1.7 * radius + 4;
      const angles = Array.from({ length: corners }, (_, i) => turn + (2 * Math.PI * i) / corners);
      outline(angles.map((angle) => [at[bus][0] + size * Math.cos(angle), at[bus][1] + size * Math.sin(angle)]));
    }
    Object.assign(pen, { lineWidth: 2.5, strokeStyle: "#d55e00" });
    circle(paint.chosen, radius + 6);
    pen.stroke();
    this.label(pen, at, 1.5 * radius + 5);
  }

  // Names appear once few enough buses are in view, each only where it covers no other.
  label(pen, at, offset) {
    const { clientWidth: width, clientHeight: height } = this.canvas;
    const inView = [...at.keys()].filter((bus) => at[bus][0] > 0 && at[bus][0] < width && at[bus][1] > 0 && at[bus][1] < height);
    if (inView.length > MOST_LABELS) return;
    Object.assign(pen, { font: `${LABEL_PX}px ${getComputedStyle(document.body).fontFamily}`, fillStyle: "#5b6b7b" });
    const taken = [];
    for (const bus of inView) {
      const name = this.data.buses.name[bus];
      const length = pen.measureText(name).width;
      const [left, base] = [Math.min(at[bus][0] + 0.8 * offset, width - length), at[bus][1] - 0.7 * offset];
      if (taken.some(([from, to, line]) => left < to && left + length > from && Math.abs(base - line) < LABEL_PX)) continue;
      taken.push([left, left + length, base]);
      pen.fillText(name, left, base);
    }
  }
}

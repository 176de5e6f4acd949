// The day's series, slot after slot. A point is a phase of a bus, or a bus in a balanced run.

const OVER_PHASES = {
  mean: (values) => values.reduce((sum, value) => sum + value) / values.length,
  lowest: (values) => Math.min(...values),
  highest: (values) => Math.max(...values),
};

// Plain loops, since a callback for each of a large feeder's millions of bytes takes seconds.
async function unpack(text) {
  const characters = atob(text);
  const packed = new Uint8Array(characters.length);
  for (let at = 0; at < packed.length; at++) packed[at] = characters.charCodeAt(at);
  const stream = new Blob([packed]).stream().pipeThrough(new DecompressionStream("deflate"));
  const planes = new Uint8Array(await new Response(stream).arrayBuffer());
  const [bytes, count] = [new Uint8Array(planes.length), planes.length / 4];
  for (let at = 0; at < bytes.length; at++) bytes[at] = planes[(at % 4) * count + (at >> 2)];
  return new Float32Array(bytes.buffer);
}

class Day {
  static async from(data) {
    const series = await Promise.all(Object.entries(data.series).map(async ([name, text]) => [name, await unpack(text)]));
    return new Day(data, Object.fromEntries(series));
  }

  constructor(data, series) {
    Object.assign(this, { data, series, pointsAt: data.buses.name.map(() => []) });
    data.points.bus.forEach((bus, point) => this.pointsAt[bus].push(point));
  }

  inSlot(name, slot) {
    const size = this.series[name].length / this.data.times.length;
    return this.series[name].subarray(slot * size, (slot + 1) * size);
  }

  // `phase` is a phase's name, or a key of OVER_PHASES. A bus without that phase gets NaN.
  byBus(name, slot, phase) {
    const values = this.inSlot(name, slot);
    const combine = OVER_PHASES[phase];
    return this.pointsAt.map((points) => {
      if (!combine) return values[points.find((point) => this.data.points.phase[point] === phase)] ?? NaN;
      return points.length ? combine(points.map((point) => values[point])) : NaN;
    });
  }
}

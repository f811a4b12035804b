// Rates, from the counters of one refresh and the next, and their graphs.

import { h } from './dom.js';

// historyMs is how much time a graph shows.
const historyMs = 60_000;

// Meter follows the counters of one bearer or user plane.
class Meter {
  samples = [];

  read(counters) {
    const last = this.counters;
    const seconds = last && counters && (Date.parse(counters.at) - Date.parse(last.at)) / 1000;
    // Two readings close together would make a spike of one packet.
    if (last && counters && seconds >= 0 && seconds < 0.5) return;
    this.counters = counters;
    this.now = undefined;
    if (!(seconds > 0) || seconds * 1000 > historyMs) return;
    // Counters start again from zero when their user plane restarts.
    if (counters.received.packets < last.received.packets) return;

    const rate = (pick) => Math.max(pick(counters) - pick(last), 0) / seconds;
    const dropRate = (reason) => [reason, rate((c) => c.dropped[reason] ?? 0)];
    this.now = {
      packetsIn: rate((c) => c.received.packets),
      packetsOut: rate((c) => c.sent.packets),
      bitsIn: 8 * rate((c) => c.received.bytes),
      bitsOut: 8 * rate((c) => c.sent.bytes),
      drops: Object.fromEntries(Object.keys(counters.dropped).map(dropRate)),
    };
    this.samples = remember(this.samples, this.now);
  }
}

export function remember(samples, rates) {
  const time = performance.now();
  return [...samples.filter((sample) => time - sample.time <= historyMs), { ...rates, time }];
}

// Meters keeps a meter for each key. It forgets one that has not been read for as long as a graph shows.
export class Meters {
  #all = new Map();

  read(key, counters) {
    const meter = this.#all.get(key) ?? new Meter();
    meter.read(counters);
    meter.seen = performance.now();
    this.#all.set(key, meter);
    for (const [other, { seen }] of this.#all) {
      if (meter.seen - seen > historyMs) this.#all.delete(other);
    }
    return meter;
  }
}

// graph draws one member of some samples. The scale goes up to their peak, but at least to minPeak.
export function graph(samples, member, minPeak = 1) {
  const top = Math.max(minPeak, ...samples.map((sample) => sample[member])) * 1.1;
  const end = samples.at(-1)?.time;
  const points = samples.map((sample) => {
    const x = 100 - (100 * (end - sample.time)) / historyMs;
    const y = 30 - (29 * sample[member]) / top - 1;
    return [x.toFixed(1), y.toFixed(1)];
  });
  return h('svg', { class: `graph ${member}`, viewBox: '0 0 100 30', preserveAspectRatio: 'none', 'aria-hidden': true },
    h('line', { x1: 0, x2: 100, y1: 29, y2: 29 }),
    points.length > 1 && [
      h('path', { class: 'area', d: `M${points[0][0]},29 L${points.join(' ')} 100,29Z` }),
      h('path', { class: 'curve', d: `M${points.join(' ')}` }),
    ]);
}

// Rates, from the counters of one answer and the next, and their graphs.

import { h } from './dom.js';

// historyMs is how much time a graph shows.
const historyMs = 60_000;
// maxStepMs is the longest time between two samples that a graph joins. It is above the slowest poll's interval.
const maxStepMs = 6500;

// Series holds the samples of one graph. A sample without rates is a time at which there were no counters.
export class Series {
  samples = [];

  add(rates) {
    const time = performance.now();
    this.samples = [...this.samples.filter((sample) => time - sample.time <= historyMs), { rates, time }];
  }

  // now is the latest rates, or undefined if they are not known.
  get now() {
    return this.samples.at(-1)?.rates;
  }
}

// Meter follows the counters of one bearer or user plane.
class Meter extends Series {
  #last;

  // read takes the counters of an answer, or undefined if it has none.
  read(counters) {
    const last = this.#last;
    const seconds = last && counters && (Date.parse(counters.at) - Date.parse(last.at)) / 1000;
    // Two readings close together would make a spike of one packet. The table's and the dialog's may even cross.
    if (last && counters && seconds > -5 && seconds < 0.5) return;
    this.#last = counters;

    // Counters start again from zero when their user plane restarts.
    const isRecent = seconds > 0 && seconds * 1000 <= historyMs;
    const isContinued = isRecent && counters.received.packets >= last.received.packets;
    this.add(isContinued ? ratesBetween(last, counters, seconds) : undefined);
  }
}

function ratesBetween(last, counters, seconds) {
  const rate = (pick) => Math.max(pick(counters) - pick(last), 0) / seconds;
  const dropRate = (reason) => [reason, rate((c) => c.dropped[reason] ?? 0)];
  return {
    packetsIn: rate((c) => c.received.packets),
    packetsOut: rate((c) => c.sent.packets),
    bitsIn: 8 * rate((c) => c.received.bytes),
    bitsOut: 8 * rate((c) => c.sent.bytes),
    drops: Object.fromEntries(Object.keys(counters.dropped).map(dropRate)),
  };
}

// Meters keeps a meter for each key. It forgets one that has not been read for as long as a graph shows.
export class Meters {
  #all = new Map();

  of(key) {
    return this.#all.get(key) ?? new Meter();
  }

  read(key, counters) {
    const meter = this.of(key);
    meter.read(counters);
    this.#all.set(key, meter);
    for (const [other, { samples }] of this.#all) {
      if (performance.now() - samples.at(-1).time > historyMs) this.#all.delete(other);
    }
  }
}

// runsOf splits samples wherever the rates are not known.
function runsOf(samples) {
  const runs = [];
  let previous;
  for (const sample of samples) {
    const isJoined = previous?.rates && sample.time - previous.time <= maxStepMs;
    if (sample.rates && isJoined) runs.at(-1).push(sample);
    else if (sample.rates) runs.push([sample]);
    previous = sample;
  }
  return runs;
}

// graph draws one member of the rates. Its right edge is the present, so a time without samples is a gap, where
// a rate of zero is a line. The scale goes up to the peak, but at least to minPeak.
export function graph({ samples }, member, minPeak = 1) {
  // Whole seconds keep the graph from being drawn anew for each answer.
  const end = Math.floor(performance.now() / 1000) * 1000;
  const shown = samples.filter((sample) => end - sample.time <= historyMs);
  const top = Math.max(minPeak, ...shown.map((sample) => sample.rates?.[member] ?? 0)) * 1.1;
  const x = (sample) => Math.min(100 - (100 * (end - sample.time)) / historyMs, 100).toFixed(1);
  const y = (sample) => (29 - (29 * sample.rates[member]) / top).toFixed(1);
  const points = (run) => run.map((sample) => `${x(sample)},${y(sample)}`).join(' ');
  const outline = (run) => `M${x(run[0])},29 ${points(run)} ${x(run.at(-1))},29Z`;

  const runs = runsOf(shown).filter((run) => run.length > 1);
  return h('svg', { class: `graph ${member}`, viewBox: '0 0 100 30', preserveAspectRatio: 'none', 'aria-hidden': true },
    h('line', { x1: 0, x2: 100, y1: 29, y2: 29 }),
    runs.length > 0 && [
      h('path', { class: 'area', d: runs.map(outline).join(' ') }),
      h('path', { class: 'curve', d: runs.map((run) => `M${points(run)}`).join(' ') }),
    ]);
}

// A capture of a bearer's packets. msfc sends the pcapng file while it records, and the browser then saves it.

import { explain, request } from './api.js';
import { h } from './dom.js';
import { count, plural, size } from './format.js';
import { PcapngReader } from './pcapng.js';

// silenceMs is when a download counts as broken. msfc sends something each second.
const silenceMs = 10_000;

export class Capture {
  isRunning = true;

  #seconds;
  #onChange;
  #name;
  #startedAt = performance.now();
  #file = new PcapngReader();
  #stop = new AbortController();
  #isStoppedByUser = false;
  #failure;

  constructor({ tmgi, flow }, seconds, onChange) {
    this.#seconds = seconds;
    this.#onChange = onChange;
    const time = new Date().toISOString().replace(/[-:]|\.\d+/g, '');
    this.#name = `${[tmgi, flow, time].filter(Boolean).join('_')}.pcapng`;
    this.#run(`tmgis/${tmgi}/capture`, { flow, duration: `${seconds}s` });
  }

  // stop ends the capture early. What has been captured is saved.
  stop() {
    this.#isStoppedByUser = true;
    this.#stop.abort();
  }

  async #run(path, query) {
    try {
      await this.#download(path, query);
      if (!this.#file.isComplete) this.#failure = 'the download was cut off';
    } catch (error) {
      if (!this.#isStoppedByUser) this.#failure = explain(error);
    }
    this.isRunning = false;
    if (this.#file.bytes > 0) save(this.#file.toBlob(), this.#name);
    this.#onChange();
  }

  async #download(path, query) {
    const unlessSilent = (promise) => {
      const timer = setTimeout(() => this.#stop.abort(), silenceMs);
      return promise.finally(() => clearTimeout(timer));
    };
    const response = await unlessSilent(request('GET', path, query, this.#stop.signal));
    const reader = response.body.getReader();
    for (;;) {
      const { done, value } = await unlessSilent(reader.read());
      if (done) return;
      this.#file.add(value);
      this.#onChange();
    }
  }

  // progress changes all the time, so it is kept apart from the outcome, which a screen reader announces.
  progress() {
    if (!this.isRunning) return undefined;
    const elapsed = Math.min((performance.now() - this.#startedAt) / 1000, this.#seconds);
    return [
      h('progress', { value: elapsed.toFixed(1), max: this.#seconds, 'aria-label': 'Capture' }),
      h('p', {}, `Capturing, ${Math.floor(elapsed)} of ${this.#seconds} s: ${this.#amount()}`),
    ];
  }

  outcome() {
    if (this.isRunning) return undefined;
    const { bytes, missed, ending } = this.#file;
    const failure = this.#failure ?? (ending.failed && ending.why);
    return [
      failure && h('p', { class: 'why' }, `The capture has failed: ${failure}.`),
      bytes > 0 && h('p', {}, `Saved ${this.#amount()} as `, h('span', { class: 'item' }, this.#name), '.'),
      bytes === 0 && !failure && h('p', {}, 'The capture was stopped before it began.'),
      !failure && ending.why && h('p', {}, `It ended early: ${ending.why}.`),
      missed > 0 && h('p', { class: 'why' }, `The file lacks ${count(missed)} more, which came too fast.`),
    ];
  }

  #amount() {
    return `${plural(this.#file.packets, 'packet')} (${size(this.#file.bytes)})`;
  }
}

function save(blob, name) {
  const url = URL.createObjectURL(blob);
  h('a', { href: url, download: name }).click();
  // The browser reads the blob some time after the click.
  setTimeout(() => URL.revokeObjectURL(url), 60_000);
}

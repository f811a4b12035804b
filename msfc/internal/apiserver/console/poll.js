// Everything that the console shows comes from a Poll, which knows how old its answer is.

// graceMs is how late an answer may be. With an interval of a second, a silence is noticed in well under three.
const graceMs = 1200;
// minPauseMs leaves msfc a rest between two requests, however slow they are.
const minPauseMs = 200;
// A costly request takes at most one part in costShare of the time, until its interval is the slow one.
const costShare = 20;

// slowIntervalMs is for what changes seldom, and costs msfc more to find.
export const slowIntervalMs = 5000;

// Poll repeats one request, and keeps the latest answer. Polls do not wait for each other, so a slow
// request makes only its own part of the page stale.
export class Poll {
  // value is the latest answer, and error is why the latest request has failed, if it has.
  value;
  error;
  receivedAt;

  #onChange;
  #intervalMs;
  #key;
  #valueKey;
  #stop;
  #startedAt = 0;
  #freshUntil = 0;
  #expiryTimer;

  constructor(onChange, intervalMs = 1000) {
    this.#onChange = onChange;
    this.#intervalMs = intervalMs;
  }

  get isStale() {
    return this.error !== undefined || performance.now() >= this.#freshUntil;
  }

  // isOverdue is like isStale, but gives a poll that has just started the time for its first answer.
  get isOverdue() {
    return this.error !== undefined || (this.isStale && performance.now() >= this.#startedAt + graceMs);
  }

  // follow calls read again and again, with a signal. The key stands for what read asks, and nothing changes
  // if that is being followed already. The answer for an earlier key is kept until this one has an outcome.
  // isCostly is for a request that may make msfc look at every bearer.
  follow(key, read, { isCostly = false } = {}) {
    if (this.#stop && key === this.#key) return;
    this.stop();
    if (key !== this.#key) this.error = undefined;
    this.#key = key;
    this.#stop = new AbortController();
    this.#startedAt = performance.now();
    this.#run(read, isCostly, this.#stop.signal);
  }

  stop() {
    this.#stop?.abort();
    this.#stop = undefined;
  }

  // clear stops, and forgets the answer.
  clear() {
    this.stop();
    this.value = undefined;
    this.error = undefined;
  }

  async #run(read, isCostly, signal) {
    let previousMs = 0;
    while (!signal.aborted) {
      const askedAt = performance.now();
      const outcome = await read(signal).then((value) => ({ value }), (error) => ({ error }));
      if (signal.aborted) return;

      // One slow answer says little about the cost, so the quicker of the last two counts.
      const tookMs = performance.now() - askedAt;
      const costMs = isCostly ? Math.min(tookMs, previousMs) : 0;
      previousMs = tookMs;
      const restMs = Math.min(costMs * costShare, slowIntervalMs);
      const intervalMs = Math.max(this.#intervalMs, 1000 * Math.floor(restMs / 1000));

      this.#keep(outcome, intervalMs + graceMs);
      this.#onChange();
      await new Promise((resolve) => setTimeout(resolve, pauseMs(intervalMs)));
    }
  }

  #keep({ value, error }, lifetimeMs) {
    this.error = error;
    if (error) {
      if (this.#valueKey !== this.#key) this.value = undefined;
      return;
    }
    this.value = value;
    this.#valueKey = this.#key;
    this.receivedAt = new Date();
    this.#freshUntil = performance.now() + lifetimeMs;
    clearTimeout(this.#expiryTimer);
    this.#expiryTimer = setTimeout(this.#onChange, lifetimeMs + 1);
  }
}

// pauseMs lets all polls ask at whole seconds, so that the parts of the page agree.
const pauseMs = (intervalMs) => Math.max(intervalMs - (performance.now() % 1000), minPauseMs);

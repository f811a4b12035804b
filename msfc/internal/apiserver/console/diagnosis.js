// A diagnosis is of one moment. It shows its time, and says when it no longer describes the present.

import { explain, get } from './api.js';
import { h } from './dom.js';
import { empty, health, timestamp, words } from './format.js';

// maxAgeMs is when a diagnosis is out of date even though no change has been seen.
const maxAgeMs = 60_000;

const grades = { ok: 'up', warning: 'degraded', fault: 'down' };

// stateOf reduces a bearer or a TMGI to what a diagnosis depends on. It has the cause instead of its text, since
// a text may hold a count or an age.
function stateOf(subject) {
  const condition = (part) => [part.state, part.health, part.cause ?? part.why];
  const legs = subject.legs?.map((leg) => [leg.target, leg.tunnels, condition(leg)]);
  const dropReasons = Object.keys(subject.counters?.dropped ?? {});
  const place = [subject.peer, subject.address, subject.user_plane, subject.flows];
  return JSON.stringify([condition(subject), legs, dropReasons, place]);
}

export class Diagnosis {
  #answer;
  #error;
  #receivedAt;
  #state;
  // peerState is that of the subject's AS. It is undefined until the peers have been read.
  #peerState;
  // silentAt is the count of packets of a bearer that was receiving none.
  #silentAt;
  #outdatedBecause;

  // The subject is the bearer or the TMGI as it was last read. Its rates are undefined if they are not known.
  constructor({ subject, rates, peerState }, onChange) {
    this.#state = stateOf(subject);
    this.#peerState = peerState;
    if (rates?.packetsIn === 0) this.#silentAt = subject.counters?.received.packets;
    get(`tmgis/${subject.tmgi}/diagnosis`, { flow: subject.flow })
      .then((answer) => { this.#answer = answer; }, (error) => { this.#error = error; })
      .then(() => {
        this.#receivedAt = performance.now();
        onChange();
      });
  }

  get isRunning() {
    return this.#receivedAt === undefined;
  }

  // compare looks for a reason why the diagnosis is out of date. Once it is, it stays so.
  compare({ subject, peerState, hasEnded }) {
    this.#peerState ??= peerState;
    this.#outdatedBecause ??= this.#changeSince(subject, peerState, hasEnded);
  }

  #changeSince(subject, peerState, hasEnded) {
    if (hasEnded) return 'what it is about has ended';
    if (stateOf(subject) !== this.#state) return 'things have changed since';
    if (peerState !== this.#peerState) return "its server's connection has changed since";
    if (subject.counters?.received.packets > this.#silentAt) return 'media has arrived since';
    if (performance.now() - this.#receivedAt > maxAgeMs) return 'it is more than a minute old';
    return undefined;
  }

  describe(isStale) {
    if (this.isRunning) return empty('Watching the counters…');
    if (this.#error) return h('p', { class: 'verdict why' }, `The diagnosis has failed: ${explain(this.#error)}.`);

    const { at, summary, steps } = this.#answer;
    const outdated = this.#outdatedBecause ?? (isStale && 'the present state is not known');
    return h('div', { class: outdated ? 'diagnosis stale' : 'diagnosis' },
      h('h3', {}, 'Diagnosis at ', timestamp(at)),
      outdated && h('p', { class: 'notice' }, `This diagnosis is out of date: ${outdated}.`),
      h('p', { class: 'verdict' }, summary),
      h('ol', {}, steps.map(describeStep)));
  }
}

const describeStep = (step) => h('li', {},
  health(grades[step.result] ?? 'unknown', step.result),
  h('div', {},
    h('p', {}, h('b', {}, words(step.stage)), ' ', step.name),
    h('p', {}, step.text),
    step.advice && h('p', { class: 'quiet' }, step.advice)));

// The dialog for the bearer or the TMGI that the view names. Both are called its subject.

import { changes, chosenCaptureSeconds, makeChange, showActions } from './actions.js';
import { get } from './api.js';
import { meters } from './bearers.js';
import { Capture } from './capture.js';
import { describeBearer, describeEnded, describeTMGI } from './describe.js';
import { Diagnosis } from './diagnosis.js';
import { byId, h, onClick, show } from './dom.js';
import { bearerName, empty } from './format.js';
import { describeHistory, readHistoryOf } from './history.js';
import { staleText } from './panel.js';
import { Poll, slowIntervalMs } from './poll.js';
import { changeView } from './view.js';

const dialog = byId('detail');

// Detail is one opening of the dialog. What finishes after the dialog has closed can only change its own Detail.
class Detail {
  #polls;
  #onChange;
  #poll;
  #records;
  // asked names the change that waits to be confirmed, and the owner that the subject had at that time.
  #asked;
  #outcome;
  #isChanging = false;
  #diagnosis;
  #capture;

  // The key is TMGI/FLOW for a bearer, or a TMGI.
  constructor(key, polls, onChange) {
    this.key = key;
    [this.tmgi, this.flow] = key.split('/');
    this.#polls = polls;
    this.#onChange = onChange;
    this.#poll = new Poll(onChange);
    this.#records = new Poll(onChange, slowIntervalMs);
  }

  follow() {
    this.#poll.follow(this.key, (signal) => this.#read(signal));
    // A new key asks again at once, and so finds why the subject has ended.
    this.#records.follow(this.#poll.value === null, (signal) => readHistoryOf(this.tmgi, signal));
  }

  pause() {
    this.#poll.stop();
    this.#records.stop();
  }

  close() {
    this.pause();
    this.#capture?.stop();
  }

  // read returns null for a subject that has ended.
  async #read(signal) {
    try {
      const subject = await get(`${this.flow ? 'bearers' : 'tmgis'}/${this.key}`, {}, signal);
      if (this.flow) meters.read(this.key, subject.counters);
      return subject.state === 'ending' ? null : subject;
    } catch (error) {
      if (error.status === 404) return null;
      throw error;
    }
  }

  #present() {
    const { status, peers } = this.#polls;
    const subject = this.#poll.value;
    return {
      subject,
      hasEnded: subject === null,
      isStale: status.isStale || this.#poll.isStale,
      isAdmin: status.value?.user.role === 'admin',
      rates: meters.of(this.key).now,
      peerState: peers.value?.find((peer) => peer.host === subject?.peer)?.state,
    };
  }

  draw() {
    const present = this.#present();
    const { subject, isStale, isAdmin } = present;
    // A question is about what the user saw. It lapses when that has ended, or has gone to another AS.
    if (!subject || !isAdmin || subject.peer !== this.#asked?.peer) this.#asked = undefined;
    this.#diagnosis?.compare(present);

    const overdue = [this.#poll, this.#polls.status].find((poll) => poll.isOverdue);
    dialog.classList.toggle('stale', isStale);
    show(byId('detail-title'), bearerName(this.tmgi, this.flow));
    show(byId('detail-stale'), overdue && staleText(overdue));
    show(byId('detail-body'), this.#describe(present));
    show(byId('findings'), this.#outcome && describeOutcome(this.#outcome), this.#diagnosis?.describe(isStale));
    show(byId('capture-progress'), this.#capture?.progress());
    show(byId('capture-outcome'), this.#capture?.outcome());
    show(byId('detail-history'), describeHistory(this.#records.value));
    showActions({
      subject,
      isAdmin,
      isBlocked: this.#polls.status.isOverdue || this.#poll.error !== undefined || this.#isChanging,
      asked: this.#asked?.name,
      isCapturing: this.#capture?.isRunning,
    });
  }

  #describe({ subject, hasEnded, isStale }) {
    if (hasEnded) return describeEnded(this);
    if (!subject) return empty('Not known yet.');
    return this.flow ? describeBearer(subject, isStale) : describeTMGI(subject, isStale);
  }

  act(action) {
    const { subject } = this.#present();
    const asked = this.#asked;
    this.#asked = undefined;
    if (!subject) return;

    if (action in changes) this.#asked = { name: action, peer: subject.peer };
    else if (action === 'confirm' && asked) this.#change(asked.name, subject);
    else if (action === 'diagnose') this.#diagnose();
    else if (action === 'capture') this.#toggleCapture(subject);
    this.draw();

    const isAnswer = action === 'confirm' || action === 'cancel';
    if (isAnswer && asked) dialog.querySelector(`[data-action="${asked.name}"]`)?.focus();
    if (action === 'confirm' || action === 'diagnose') reveal(byId('findings'));
    if (action === 'capture') reveal(byId('capture'));
  }

  get isAsking() {
    return this.#asked !== undefined;
  }

  async #change(name, subject) {
    this.#isChanging = true;
    this.#outcome = { text: 'Waiting for msfc…' };
    this.#outcome = await makeChange(name, subject);
    this.#isChanging = false;
    if (this.#outcome.isDone) this.#markEnded();
    this.#onChange();
  }

  // markEnded also drops a request that is under way, whose answer may be from before the change.
  #markEnded() {
    this.#poll.stop();
    this.#poll.value = null;
  }

  #diagnose() {
    if (this.#diagnosis?.isRunning) return;
    this.#outcome = undefined;
    this.#diagnosis = new Diagnosis(this.#present(), () => {
      if (this !== shown) return;
      this.draw();
      reveal(byId('findings'));
    });
  }

  #toggleCapture(subject) {
    if (this.#capture?.isRunning) this.#capture.stop();
    else this.#capture = new Capture(subject, chosenCaptureSeconds(), this.#onChange);
  }
}

// shown is the Detail of the open dialog, if any.
let shown;

const describeOutcome = ({ isDone, text }) => h('p', { class: isDone === false ? 'verdict why' : 'verdict' }, text);

const reveal = (element) => element.scrollIntoView({ block: 'nearest' });

// followDetail opens, changes or closes the dialog, so that it is the one for a key. An empty key closes it.
export function followDetail(key, polls, onChange) {
  if (shown && shown.key !== key) closeDetail();
  if (!key) return;
  if (!shown) {
    shown = new Detail(key, polls, onChange);
    shown.draw();
    dialog.showModal();
  }
  shown.follow();
}

export const pauseDetail = () => shown?.pause();

export const drawDetail = () => shown?.draw();

export function closeDetail() {
  if (!shown) return;
  const { key } = shown;
  shown.close();
  shown = undefined;
  dialog.close();

  // The browser gives the focus back to the button that opened the dialog, if there was one and it still exists.
  const isFocusLost = !document.activeElement.matches('main button');
  const successor = document.querySelector(`[data-row="${key}"]`) ?? byId('bearer-panel');
  if (isFocusLost) successor.focus({ preventScroll: true });
}

const leave = () => changeView({ bearer: '', tmgi: '' });

onClick(dialog, 'data-action', ({ action }, event) => {
  // The later clicks of a double click count for nothing. The first may have opened the dialog under the pointer.
  if (event.detail <= 1) shown.act(action);
});
byId('close').addEventListener('click', leave);
dialog.addEventListener('close', () => {
  // Escape has closed it, unless the view has done so.
  if (shown && !dialog.open) leave();
});
dialog.addEventListener('keydown', (event) => {
  if (event.key !== 'Escape' || !shown?.isAsking) return;
  event.preventDefault();
  shown.act('cancel');
});

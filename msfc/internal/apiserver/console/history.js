// The records: what has happened, also before msfc last started.

import { get } from './api.js';
import { byId, h, onClick, show } from './dom.js';
import { bearerName, duration, empty, facts, timestamp } from './format.js';
import { changeView, currentView, searchWithoutFlow } from './view.js';

const maxRecords = 20;
const maxRecordsOfTMGI = 5;

// choices are the values of the view's member "history". The empty one shows all kinds.
const choices = { outage: 'Outages', bearer: 'Ended bearers', operator: 'Operators' };

const kindNames = { outage: 'Outage', alarm: 'Alarm', bearer: 'Bearer', operator: 'Operator', gap: 'Gap' };

export const historyQuery = (view) =>
  ({ kind: view.history, search: searchWithoutFlow(view), live_bearers: false, limit: maxRecords });

export const readHistoryOf = (tmgi, signal) =>
  get('records', { tmgi, live_bearers: false, limit: maxRecordsOfTMGI }, signal);

function lengthOf(record) {
  if (record.kind === 'operator') return undefined;
  if (!record.end) return 'still going on';
  return `lasted ${duration((Date.parse(record.end) - Date.parse(record.start)) / 1000)}`;
}

function recordItem(record) {
  const isTrouble = record.kind === 'outage' || record.kind === 'gap';
  const subject = record.tmgi ? bearerName(record.tmgi, record.flow) : record.subject;
  // What matters of a bearer that has ended is its end, and of anything else its start.
  const time = (record.kind === 'bearer' && record.end) || record.start;
  return h('li', { class: isTrouble && 'trouble', 'data-record': record.id },
    timestamp(time),
    h('div', {},
      h('p', {}, record.text),
      h('p', { class: 'quiet' }, facts(kindNames[record.kind], subject, lengthOf(record)))));
}

// showHistory shows a page of records, which is undefined until msfc has given one.
export function showHistory(page, view) {
  show(byId('history-kinds'), Object.entries(choices).map(([kind, label]) =>
    h('button', { class: 'chip', 'data-history': kind, 'aria-pressed': String(view.history === kind) }, label)));

  const emptyText = view.history || view.search ? 'No record matches.' : 'Nothing has been recorded yet.';
  const hasMore = Boolean(page?.next);
  show(byId('history'),
    page?.items.map(recordItem),
    page?.items.length === 0 && h('li', {}, empty(emptyText)),
    hasMore && h('li', {}, empty('msfctl records lists the older ones.')));
}

// describeHistory is for the dialog.
export function describeHistory(page) {
  if (!page?.items.length) return undefined;
  return [h('h3', {}, 'History of this TMGI'), h('ol', { class: 'timeline' }, page.items.map(recordItem))];
}

onClick(byId('history-kinds'), 'data-history', ({ history }) => {
  changeView({ history: currentView().history === history ? '' : history });
});

// The table of bearers. The server filters, sorts and pages, so the browser holds only one page.

import { get } from './api.js';
import { byId, h, onClick, show } from './dom.js';
import { bearerHealth, bitrate, count, empty, facts, radio, sum, timestamp } from './format.js';
import { Meters, graph } from './rates.js';
import { changeView, currentView, filtersOf } from './view.js';

const pageSize = 15;
// maxTMGIs is how many TMGIs without a bearer a search lists.
const maxTMGIs = 5;

export const meters = new Meters();

export const keyOf = (bearer) => `${bearer.tmgi}/${bearer.flow}`;

export const pageQuery = (view) =>
  ({ ...filtersOf(view), sort: view.sort, limit: pageSize, after: view.pageStarts.at(-1) });

// shownPage is the page that Next continues.
let shownPage;

// readPage returns a page of bearers, with the view that it is for.
export async function readPage(view, signal) {
  const page = await get('bearers', pageQuery(view), signal);
  for (const bearer of page.items) meters.read(keyOf(bearer), bearer.counters);
  // The bearers of the last page may all have ended.
  if (page.items.length === 0 && view.page > 1) turnBack({ replace: true });
  return { ...page, view };
}

export const readUnusedTMGIs = (view, signal) =>
  get('tmgis', { search: view.search, peer: view.peer, unused: true, limit: maxTMGIs }, signal);

function legMark(leg, isStale) {
  const grade = isStale ? 'unknown' : leg.health;
  const title = facts(`${leg.target}: ${grade}`, !isStale && leg.why);
  return h('span', { class: `health ${grade} bare`, role: 'img', title });
}

function row(bearer, isStale) {
  const key = keyOf(bearer);
  const meter = meters.of(key);
  const now = isStale ? undefined : meter.now;
  const dropped = Object.entries(bearer.counters?.dropped ?? {});
  const isDropping = sum(Object.values(now?.drops ?? {})) > 0;
  const dropsByReason = dropped.map(([reason, n]) => `${reason}: ${n}`).join('\n');
  return h('tr', { 'data-bearer': key },
    h('td', { class: 'subject' },
      h('button', { class: 'link', 'data-row': key }, bearer.tmgi, h('span', { class: 'quiet' }, ` / ${bearer.flow}`))),
    h('td', { class: 'state', title: bearer.why }, bearerHealth(isStale, bearer)),
    h('td', { class: 'radios' }, bearer.networks.map(radio)),
    h('td', { class: 'name', title: bearer.peer }, bearer.peer),
    h('td', { class: 'number priority' }, bearer.qos.priority || '–'),
    h('td', { class: 'legs' }, bearer.legs.map((leg) => legMark(leg, isStale))),
    h('td', { class: 'spark' }, graph(meter, 'bitsIn', bearer.qos.guaranteed_bitrate || 1)),
    h('td', { class: 'number rate', title: bearer.no_counters }, now ? bitrate(now.bitsIn) : '–'),
    h('td', { class: isDropping ? 'number drops why' : 'number drops', title: dropsByReason },
      bearer.counters ? count(sum(dropped.map(([, n]) => n))) : '–'));
}

function emptyText(view, hasTMGIs) {
  if (hasTMGIs) return 'The search finds only TMGIs that have no bearer.';
  if (view.dropped) return 'No bearer matches. Drops also count for bearers that have ended, and some for no bearer.';
  return Object.values(filtersOf(view)).some(Boolean) ? 'No bearer matches.' : 'No AS has activated a bearer.';
}

const tmgiItem = (tmgi) => h('li', { 'data-tmgi': tmgi.tmgi },
  h('button', { class: 'link', 'data-row': tmgi.tmgi }, tmgi.tmgi),
  h('span', {}, `has no bearer. ${tmgi.peer} holds it until `, timestamp(tmgi.expires), '.'));

// showBearers shows a page, and the TMGIs without a bearer that the search has found. Either may be undefined.
export function showBearers(page, tmgis, isStale) {
  shownPage = page;
  const bearers = page?.items ?? [];
  const unused = tmgis?.items ?? [];
  const emptyRow = page && h('tr', {}, h('td', { colspan: 9 }, empty(emptyText(page.view, unused.length > 0))));
  show(byId('bearers'), bearers.length > 0 ? bearers.map((bearer) => row(bearer, isStale)) : emptyRow);
  const more = tmgis ? tmgis.total - unused.length : 0;
  show(byId('tmgis'),
    unused.map(tmgiItem),
    more > 0 && h('li', {}, empty(`and ${count(more)} more without a bearer; msfctl tmgis lists them all`)));
  showPager(page);
}

function showPager(page) {
  let range;
  if (page?.items.length > 0) {
    const last = Math.min((page.view.page - 1) * pageSize + page.items.length, page.total);
    const first = Math.max(last - page.items.length + 1, 1);
    range = `${count(first)}–${count(last)} of ${count(page.total)}`;
  }
  show(byId('range'), range);
  byId('previous').setAttribute('aria-disabled', currentView().page === 1);
  byId('next').setAttribute('aria-disabled', !page?.next);
}

function turnBack(options) {
  const { page, pageStarts } = currentView();
  changeView({ page: page - 1, pageStarts: pageStarts.slice(0, -1) }, options);
}

function turnForward() {
  const view = currentView();
  // Until the answer for a new view has come, nobody knows where its next page starts.
  const isShown = JSON.stringify(pageQuery(shownPage.view)) === JSON.stringify(pageQuery(view));
  if (isShown) changeView({ page: view.page + 1, pageStarts: [...view.pageStarts, shownPage.next] });
}

onClick(byId('pager'), 'data-turn', ({ turn }) => (turn === 'back' ? turnBack() : turnForward()));

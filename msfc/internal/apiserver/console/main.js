// The console asks the API each second, while its tab is in view.

import { get, getAll, token } from './api.js';
import { pageSize, showBearers } from './bearers.js';
import { closeDetail, openDetail, refreshDetail } from './detail.js';
import { byId, h, onClick, show } from './dom.js';
import { followEvents, stopEvents } from './events.js';
import { showPath } from './path.js';
import { showSummary } from './summary.js';
import { health } from './format.js';

const refreshIntervalMs = 1000;
const typingPauseMs = 150;
const main = document.querySelector('main');

// filters is the query for the table of bearers.
const filters = { search: '' };
// pageStarts holds the key after which each page starts, from the second to the one that is shown.
let pageStarts = [];
let nextPageStart;
let mayChange = false;
// generation counts the refreshes. The responses to one that a later one has overtaken are not shown.
let generation = 0;
let timer;
let refreshedAt = 0;

function schedule(wait, work = refresh) {
  clearTimeout(timer);
  generation++;
  timer = setTimeout(work, wait);
}

async function refresh() {
  if (document.hidden) return stopEvents();
  const startedAs = generation;
  try {
    const status = await get('status');
    const state = status.counts && (await readLeader());
    if (startedAs !== generation) return;
    showStatus(status);
    followEvents(filters.search);
    if (state) showLeader(status, state);
    await refreshDetail();
  } catch (error) {
    if (startedAs !== generation) return;
    if (error.status === 401) return askForToken(token.get() ? error.message : '');
    main.classList.add('stale');
    warn(`${error.status ? error.message : 'msfc does not answer'}. What is shown is out of date; still trying.`);
  }
  if (startedAs === generation) schedule(refreshIntervalMs);
}

async function readLeader() {
  const filtered = Object.values(filters).some(Boolean);
  // The summary needs the present totals of all bearers. A filtered page has other totals, and a later page
  // may have those of the page before it.
  const needsTotals = filtered || pageStarts.length > 0;
  const [peers, nodes, targets, page, totals] = await Promise.all([
    getAll('peers'), getAll('user-planes'), getAll('targets'),
    readPage(),
    needsTotals && get('bearers', { limit: 1, counters: false }),
  ]);
  return { peers, nodes, targets, page, totals: totals || page };
}

const readPage = () => get('bearers', { ...filters, limit: pageSize, after: pageStarts.at(-1) });

// refreshPageOnly reads only the page, since the totals take a scan of all bearers.
async function refreshPageOnly() {
  const startedAs = generation;
  const page = await readPage().catch(() => undefined);
  if (startedAs !== generation) return;
  if (!page?.items.length) return refresh();
  nextPageStart = page.next;
  showBearers(page, pageStarts.length, filters);
  schedule(Math.max(0, refreshedAt + refreshIntervalMs - performance.now()));
}

function showLeader(status, state) {
  refreshedAt = performance.now();
  nextPageStart = state.page.next;
  showSummary(status, state.totals, state.nodes);
  showPath(state, filters);
  showBearers(state.page, pageStarts.length, filters);
  // The bearers of the last page may all have ended.
  if (state.page.items.length === 0 && pageStarts.length > 0) goToPage(pageStarts.slice(0, -1));
}

function showStatus(status) {
  const standby = status.role === 'standby';
  mayChange = status.user.role === 'admin';
  document.title = `${status.host} · MSF`;
  showSignedIn(true);
  main.className = standby ? 'standby' : '';
  show(byId('identity'), h('b', {}, status.host),
    standby ? health('idle', 'standby') : health(status.ready ? 'up' : 'down', status.ready ? 'ready' : 'not ready'),
    h('span', { class: 'quiet', title: `Version ${status.version}` }, `PLMN ${status.plmn}`));
  show(byId('user'), `${status.user.name} · ${status.user.role}`);

  if (standby && status.leader) warn(`This msfc is a standby. The leader is ${status.leader}.`);
  else if (standby || !status.ready) warn(`This msfc is not ready: ${status.why}.`);
  else warn('');
}

function warn(text) {
  byId('banner').hidden = !text;
  show(byId('banner'), text);
}

function showSignedIn(signedIn) {
  for (const element of [main, byId('search'), byId('user'), byId('identity')]) {
    element.hidden = !signedIn;
  }
  byId('sign-in').hidden = signedIn;
  byId('sign-out').hidden = !signedIn || !token.get();
}

function askForToken(refusal) {
  token.forget();
  stopEvents();
  closeDetail();
  showSignedIn(false);
  warn('');
  show(byId('refusal'), refusal);
  byId('token').focus();
}

function goToPage(starts, wait = 0, work = refresh) {
  pageStarts = starts;
  nextPageStart = undefined;
  schedule(wait, work);
}

byId('sign-in').addEventListener('submit', (event) => {
  event.preventDefault();
  token.set(byId('token').value.trim());
  byId('token').value = '';
  schedule(0);
});
byId('sign-out').addEventListener('click', () => {
  token.forget();
  location.reload();
});
byId('search').addEventListener('input', ({ target }) => {
  filters.search = target.value.trim();
  goToPage([], typingPauseMs);
});
byId('next').addEventListener('click', () => {
  if (nextPageStart) goToPage([...pageStarts, nextPageStart], 0, refreshPageOnly);
});
byId('previous').addEventListener('click', () => goToPage(pageStarts.slice(0, -1), 0, refreshPageOnly));
onClick(main, 'data-filter', ({ filter, value }) => {
  filters[filter] = filters[filter] === value ? undefined : value;
  goToPage([]);
});
onClick(main, 'data-bearer', ({ bearer }) => openDetail(bearer, mayChange));
document.addEventListener('keydown', (event) => {
  if (event.key !== '/' || event.target instanceof HTMLInputElement) return;
  event.preventDefault();
  byId('search').focus();
});
document.addEventListener('visibilitychange', () => schedule(0));
schedule(0);

// The console draws the view that its address names (view.js) from the latest answers of the API (poll.js).
// Whenever either changes, follow decides what to ask, and draw shows all of it again.

import { readAlarms, showAlarms } from './alarms.js';
import { get, getAll, token } from './api.js';
import { pageQuery, readPage, readUnusedTMGIs, showBearers } from './bearers.js';
import { closeDetail, drawDetail, followDetail, pauseDetail } from './detail.js';
import { byId, h, onClick, show } from './dom.js';
import { followEvents, stopEvents } from './events.js';
import { fillFields, showFilters } from './filters.js';
import { liveHealth } from './format.js';
import { historyQuery, showHistory } from './history.js';
import { markPanel, staleText } from './panel.js';
import { showPath } from './path.js';
import { Poll, slowIntervalMs } from './poll.js';
import { measureNodes, showBearerTiles, showDrops, showTrafficTiles } from './summary.js';
import { currentView, onViewChange, openBearer, openTMGI, searchWithoutFlow } from './view.js';

// drawDelayMs lets the answers that come together be drawn together.
const drawDelayMs = 30;
const main = document.querySelector('main');

const status = new Poll(onStatus);
const polls = {
  status,
  alarms: new Poll(drawSoon),
  records: new Poll(drawSoon, slowIntervalMs),
  peers: new Poll(drawSoon),
  nodes: new Poll(drawSoon),
  targets: new Poll(drawSoon),
  totals: new Poll(drawSoon),
  page: new Poll(drawSoon),
  tmgis: new Poll(drawSoon),
};
let needsToken = false;
let drawTimer;

const isStandby = () => status.value.role === 'standby';

function onStatus() {
  if (status.error?.status === 401) {
    askForToken(token.get() ? status.error.message : '');
    return;
  }
  follow();
  drawSoon();
}

// follow asks for what the view needs, and for nothing while the tab is hidden.
function follow() {
  if (needsToken) return;
  if (document.hidden) {
    for (const poll of Object.values(polls)) poll.stop();
    stopEvents();
    pauseDetail();
    return;
  }

  status.follow('status', (signal) => get('status', {}, signal));
  if (!status.value) return;
  const view = currentView();
  polls.alarms.follow('alarms', readAlarms);
  followEvents(searchWithoutFlow(view));
  const query = historyQuery(view);
  polls.records.follow(JSON.stringify(query), (signal) => get('records', query, signal));
  followLeader(view);
  followDetail(view.bearer || view.tmgi, polls, drawSoon);
}

function followLeader(view) {
  const { peers, nodes, targets, totals, page, tmgis } = polls;
  if (isStandby()) {
    for (const poll of [peers, nodes, targets, totals, page, tmgis]) poll.clear();
    return;
  }
  peers.follow('peers', (signal) => getAll('peers', signal));
  targets.follow('targets', (signal) => getAll('targets', signal));
  totals.follow('totals', (signal) => get('bearers', { limit: 1, counters: false }, signal));
  nodes.follow('user-planes', async (signal) => {
    const answer = await getAll('user-planes', signal);
    measureNodes(answer);
    return answer;
  });
  const cost = { isCostly: view.search !== '' };
  page.follow(JSON.stringify(pageQuery(view)), (signal) => readPage(view, signal), cost);
  if (view.search) tmgis.follow(`${view.peer} ${view.search}`, (signal) => readUnusedTMGIs(view, signal), cost);
  else tmgis.clear();
}

function drawSoon() {
  drawTimer ??= setTimeout(draw, drawDelayMs);
}

function draw() {
  clearTimeout(drawTimer);
  drawTimer = undefined;
  if (needsToken || document.hidden) return;
  show(byId('banner'), bannerText());
  if (!status.value) return;

  const view = currentView();
  showSignedIn(true);
  showHeader();
  main.classList.toggle('standby', isStandby());
  main.classList.toggle('searching', view.search !== '');
  document.body.classList.toggle('stale', status.isStale);

  showAlarms(polls.alarms.value, view, markPanel(byId('alarm-panel'), status, polls.alarms), isStandby());
  markPanel(byId('history-panel'), status, polls.records);
  showHistory(polls.records.value, view);
  markPanel(byId('event-panel'), status);
  if (status.value.counts) drawLeader(view);
  drawDetail();
}

function drawLeader(view) {
  const { nodes, totals, page, tmgis } = polls;
  byId('bearer-tiles').classList.toggle('stale', totals.isStale);
  if (totals.value) showBearerTiles(status.value.counts, totals.value, status.isStale || totals.isStale);

  const nodesAreStale = markPanel(byId('drop-panel'), status, nodes);
  byId('traffic-tiles').classList.toggle('stale', nodesAreStale);
  showTrafficTiles(nodes.value ?? [], nodesAreStale);
  showDrops(nodes.value ?? [], view, nodesAreStale);

  showPath(polls, view);
  showFilters(view);
  const pageIsStale = markPanel(byId('bearer-panel'), status, page);
  showBearers(page.value, tmgis.error ? undefined : tmgis.value, pageIsStale);
}

function bannerText() {
  if (status.isOverdue) return `${staleText(status)} Still trying.`;
  if (!status.value) return '';
  const { leader, ready, why } = status.value;
  if (isStandby() && leader) return `This msfc is a standby. The leader is ${leader}.`;
  return isStandby() || !ready ? `This msfc is not ready: ${why}.` : '';
}

function showHeader() {
  const { host, ready, version, plmn, user } = status.value;
  let state = ready ? ['up', 'ready'] : ['down', 'not ready'];
  if (isStandby()) state = ['idle', 'standby'];
  document.title = `${status.isOverdue ? 'Stale · ' : ''}${host} · MSF`;
  show(byId('identity'),
    h('b', {}, host),
    liveHealth(status.isStale, ...state),
    h('span', { class: 'quiet', title: `Version ${version}` }, `PLMN ${plmn}`));
  show(byId('user'), `${user.name} · ${user.role}`);
}

function showSignedIn(signedIn) {
  for (const element of [main, byId('search'), byId('user'), byId('identity')]) {
    element.hidden = !signedIn;
  }
  byId('sign-in').hidden = signedIn;
  byId('sign-out').hidden = !signedIn || !token.get();
}

// askForToken leaves the address as it is, so that a link leads to its view once the user has signed in.
function askForToken(refusal) {
  needsToken = true;
  token.forget();
  for (const poll of Object.values(polls)) poll.clear();
  stopEvents();
  closeDetail();
  showSignedIn(false);
  show(byId('banner'));
  show(byId('refusal'), refusal);
  byId('token').focus();
}

function update() {
  fillFields(currentView());
  follow();
  draw();
}

byId('sign-in').addEventListener('submit', (event) => {
  event.preventDefault();
  token.set(byId('token').value.trim());
  byId('token').value = '';
  needsToken = false;
  follow();
});
byId('sign-out').addEventListener('click', () => {
  token.forget();
  location.reload();
});
onClick(document.body, 'data-bearer', ({ bearer }) => openBearer(bearer));
onClick(document.body, 'data-tmgi', ({ tmgi }) => openTMGI(tmgi));
document.addEventListener('keydown', (event) => {
  // A held Enter presses once. Otherwise it would go on to press whatever gets the focus next.
  if (event.repeat && event.key === 'Enter') event.preventDefault();
});
onViewChange(update);
document.addEventListener('visibilitychange', update);
// The graphs move on, and requests become overdue, also while no answer comes.
setInterval(drawSoon, 1000);
update();

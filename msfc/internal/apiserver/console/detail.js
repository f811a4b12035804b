// One bearer, with its legs, its diagnosis, and what an admin can do to it.

import { call, get } from './api.js';
import { meters } from './bearers.js';
import { byId, h, onClick, show } from './dom.js';
import { graph } from './rates.js';
import { bearerHealth, bitrate, count, empty, health, plural, radio } from './format.js';

const dialog = byId('detail');
// shown is the bearer that is open. Its `unconfirmed` is the change that waits to be confirmed.
let shown;

const changes = {
  end: {
    label: 'End bearer',
    question: 'End this bearer? Its listeners lose the call.',
    path: (subject) => `bearers/${subject.key}`,
  },
  release: {
    label: 'Release TMGI',
    question: 'Release this TMGI, and end all its bearers?',
    path: (subject) => `tmgis/${subject.tmgi}`,
  },
};

export function openDetail(key, mayChange) {
  const [tmgi, flow] = key.split('/');
  shown = { key, tmgi, flow, mayChange };
  show(byId('detail-title'), `${tmgi} / ${flow}`);
  show(byId('detail-body'));
  show(byId('findings'));
  showActions();
  dialog.showModal();
  refreshDetail();
}

export const closeDetail = () => dialog.close();

export async function refreshDetail() {
  if (!dialog.open) return;
  const subject = shown;
  const content = await get(`bearers/${subject.key}`).then(describe, (error) => empty(error.message));
  if (shown === subject) show(byId('detail-body'), content);
}

function describe(bearer) {
  const { qos, counters } = bearer;
  const meter = meters.read(shown.key, counters);
  const fact = (name, ...value) => h('div', {}, h('dt', {}, name), h('dd', {}, value));
  const area = [
    bearer.sais.length > 0 && `SAI ${bearer.sais.join(', ')}`,
    bearer.cell_count > 0 && plural(bearer.cell_count, 'cell'),
  ];
  const received = counters ? plural(counters.received.packets, 'packet') : bearer.no_counters;
  const drops = Object.entries(counters?.dropped ?? {}).map(([reason, n]) => `${count(n)} ${reason}`);
  return [
    h('dl', {},
      fact('Health', bearerHealth(bearer), bearer.networks.map(radio)),
      fact('Server', bearer.peer),
      fact('Media address', [bearer.address, bearer.address6].filter(Boolean).join(', ') || '–'),
      fact('User plane', bearer.user_plane ?? 'none'),
      fact('QoS', `QCI ${qos.qci}, ${bitrate(qos.guaranteed_bitrate)}`,
        qos.priority > 0 && `, priority ${qos.priority}`),
      fact('Area', area.filter(Boolean).join('; ')),
      fact('Received', received, meter.now && `, ${bitrate(meter.now.bitsIn)}`),
      fact('Dropped', counters ? drops.join(', ') || 'nothing' : '–')),
    graph(meter.samples, 'bitsIn', qos.guaranteed_bitrate || 1),
    h('table', {},
      h('tr', {},
        ['Target', 'Health', 'Destination', 'Processing'].map((title) => h('th', {}, title)),
        h('th', { class: 'number' }, 'Packets sent')),
      bearer.legs.map((leg) => h('tr', {},
        h('td', {}, leg.target, ' ', radio(leg.network)),
        h('td', { class: 'wrap' }, health(leg.health), leg.why && h('div', { class: 'why' }, leg.why)),
        h('td', {}, leg.interface ?? leg.tunnels?.join(', ') ?? '–'),
        h('td', { title: leg.why_sockets }, processingOf(leg)),
        h('td', { class: 'number' }, leg.sent ? count(leg.sent.packets) : '–')))),
  ];
}

function processingOf(leg) {
  const steps = [
    leg.engine, leg.mapped && 'mapped addresses', leg.fec && 'FEC', leg.rohc && 'ROHC', leg.sync && 'SYNC',
  ];
  return steps.filter(Boolean).join(', ');
}

function showActions() {
  const button = (action, label, kind) => h('button', { 'data-action': action, class: kind }, label);
  // The buttons are made anew, and Cancel comes last, so that a double click cannot confirm.
  byId('actions').replaceChildren();
  const { unconfirmed, mayChange } = shown;
  if (unconfirmed) {
    show(byId('actions'),
      button('confirm', `Yes, ${unconfirmed.label.toLowerCase()}`, 'danger'),
      h('span', {}, unconfirmed.question),
      button('cancel', 'Cancel'));
    return;
  }
  show(byId('actions'),
    button('diagnose', 'Diagnose', 'primary'),
    h('span', {}),
    mayChange && Object.entries(changes).map(([name, change]) => button(name, change.label)));
}

async function diagnose(subject) {
  show(byId('findings'), empty('Watching the counters…'));
  const { summary, steps } = await get(`tmgis/${subject.tmgi}/diagnosis`, { flow: subject.flow });
  const grades = { ok: 'up', warning: 'degraded', fault: 'down' };
  return [
    h('p', { class: 'verdict' }, summary),
    h('table', {}, steps.map((step) => h('tr', {},
      h('td', {}, health(grades[step.result], `${step.stage.replace('_', ' ')} ${step.name}`)),
      h('td', { class: 'wrap' }, step.text, step.advice && h('div', { class: 'quiet' }, step.advice))))),
  ];
}

async function change(subject, chosen) {
  await call('DELETE', chosen.path(subject));
  return h('p', { class: 'verdict' }, 'Done. Its AS will be notified.');
}

onClick(byId('actions'), 'data-action', async ({ action }) => {
  const subject = shown;
  const chosen = subject.unconfirmed;
  subject.unconfirmed = changes[action];
  showActions();
  if (action !== 'diagnose' && action !== 'confirm') return;

  const work = action === 'diagnose' ? diagnose(subject) : change(subject, chosen);
  const outcome = await work.catch((error) => h('p', { class: 'why' }, error.message));
  if (shown === subject) show(byId('findings'), outcome);
});

byId('close').addEventListener('click', closeDetail);

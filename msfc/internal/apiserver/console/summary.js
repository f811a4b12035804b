// The tiles, and the drops by reason.

import { byId, h, show } from './dom.js';
import { Meters, graph, remember } from './rates.js';
import { bitrate, count, empty, health, radio, sum } from './format.js';

const meters = new Meters();
let history = [];

const tile = (title, value, unit, ...rest) =>
  h('div', { class: 'panel tile' },
    h('h2', {}, title),
    h('p', { class: 'figure' }, value, ' ', h('small', {}, unit)),
    rest);

export function showSummary(status, bearers, nodes) {
  const rates = nodes.map((node) => meters.read(node.name, node.counters).now).filter(Boolean);
  const total = (member) => sum(rates.map((rate) => rate[member]));
  const now = {
    packetsIn: total('packetsIn'),
    packetsOut: total('packetsOut'),
    dropped: sum(rates.flatMap((rate) => Object.values(rate.drops))),
  };
  if (rates.length > 0) history = remember(history, now);

  const rateTile = (title, member, unit) =>
    tile(title, rates.length > 0 ? count(now[member]) : '–', unit, graph(history, member));
  const grades = ['up', 'degraded', 'down', 'idle'].filter((grade) => bearers.health[grade] > 0);
  const radioShare = (network) => h('div', { class: 'share' }, radio(network),
    h('meter', {
      class: `on-${network}`,
      value: bearers.networks[network],
      max: Math.max(bearers.total, 1),
      'aria-hidden': true,
    }),
    h('b', {}, count(bearers.networks[network])));
  show(byId('tiles'),
    tile('Bearers', count(bearers.total), `on ${count(status.counts.tmgis)} TMGIs`,
      h('p', { class: 'grades' },
        grades.map((grade) => health(grade, `${count(bearers.health[grade])} ${grade}`)))),
    h('div', { class: 'panel tile' }, h('h2', {}, 'Bearers by radio'), ['lte', 'both', '5g'].map(radioShare)),
    rateTile('Received', 'packetsIn', `packets/s · ${bitrate(total('bitsIn'))}`),
    rateTile('Sent', 'packetsOut', `packets/s · ${bitrate(total('bitsOut'))}`),
    rateTile('Dropped', 'dropped', 'packets/s'));
  showDrops(nodes, rates);
}

function showDrops(nodes, rates) {
  const totals = new Map();
  for (const [reason, n] of nodes.flatMap((node) => Object.entries(node.counters?.dropped ?? {}))) {
    totals.set(reason, (totals.get(reason) ?? 0) + n);
  }
  const rows = [...totals].sort((a, b) => b[1] - a[1]).map(([reason, n]) => {
    const rate = sum(rates.map((r) => r.drops[reason] ?? 0));
    return h('div', { class: rate > 0 ? 'drop live' : 'drop' },
      h('code', {}, reason),
      h('meter', { value: n, max: Math.max(...totals.values()), 'aria-hidden': true }),
      h('span', { class: 'number' }, count(n)),
      h('span', { class: 'number rate' }, rate > 0 ? `+${count(Math.ceil(rate))}/s` : ''));
  });
  const silent = nodes.filter((node) => !node.counters).length;
  let note;
  if (silent > 0) note = empty(`${silent} of ${nodes.length} user planes give no counters.`);
  else if (rows.length === 0) note = empty('Nothing has been dropped.');
  show(byId('drops'), rows, note);
}

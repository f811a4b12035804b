// The tiles, and the drops by reason.

import { byId, h, show } from './dom.js';
import { bitrate, count, empty, health, plural, radio, sum } from './format.js';
import { Meters, Series, graph } from './rates.js';

const nodeMeters = new Meters();
// traffic is the sum over the user planes that give counters.
const traffic = new Series();

const ratesOf = (nodes) => nodes.map((node) => nodeMeters.of(node.name).now).filter(Boolean);

// measureNodes takes the counters from each answer about the user planes.
export function measureNodes(nodes) {
  for (const node of nodes) nodeMeters.read(node.name, node.counters);
  const rates = ratesOf(nodes);
  const total = (member) => sum(rates.map((rate) => rate[member]));
  const totals = {
    packetsIn: total('packetsIn'),
    packetsOut: total('packetsOut'),
    bitsIn: total('bitsIn'),
    bitsOut: total('bitsOut'),
    dropped: sum(rates.flatMap((rate) => Object.values(rate.drops))),
  };
  traffic.add(rates.length > 0 ? totals : undefined);
}

const tile = (title, value, unit, ...rest) =>
  h('div', { class: 'panel tile' },
    h('h3', {}, title),
    h('p', { class: 'figure' }, value, ' ', h('small', {}, unit)),
    rest);

// portion is a bar for a number that is also written beside it.
const portion = (part, whole) => h('svg', { class: 'portion', 'aria-hidden': true },
  h('line', { x2: `${((100 * part) / Math.max(whole, 1)).toFixed(1)}%`, y1: 4, y2: 4 }));

export function showBearerTiles(counts, bearers, isStale) {
  const byHealth = isStale ? { unknown: bearers.total } : bearers.health;
  const grades = ['up', 'degraded', 'down', 'unknown', 'idle'].filter((grade) => byHealth[grade] > 0);
  const radioShare = (network) => h('div', { class: `share on-${network}` }, radio(network),
    portion(bearers.networks[network], bearers.total),
    h('b', {}, count(bearers.networks[network])));
  show(byId('bearer-tiles'),
    tile('Bearers', count(bearers.total), `on ${plural(counts.tmgis, 'TMGI')}`,
      h('p', { class: 'grades' }, grades.map((grade) => health(grade, `${count(byHealth[grade])} ${grade}`)))),
    h('div', { class: 'panel tile' }, h('h3', {}, 'Bearers by radio'), ['lte', 'both', '5g'].map(radioShare)));
}

export function showTrafficTiles(nodes, isStale) {
  const now = isStale ? undefined : traffic.now;
  const counted = nodes.filter((node) => node.counters).length;
  const scope = counted < nodes.length ? `, on ${counted} of ${nodes.length} user planes` : '';
  const rateTile = (title, member, bits) => {
    if (!now) return tile(title, '–', isStale || counted === 0 ? 'no counters' : 'measuring', graph(traffic, member));
    const unit = bits ? `packets/s · ${bitrate(now[bits])}` : 'packets/s';
    return tile(title, count(now[member]), unit + scope, graph(traffic, member));
  };
  show(byId('traffic-tiles'),
    rateTile('Received', 'packetsIn', 'bitsIn'),
    rateTile('Sent', 'packetsOut', 'bitsOut'),
    rateTile('Dropped', 'dropped'));
}

export function showDrops(nodes, view, isStale) {
  const totals = new Map();
  for (const [reason, n] of nodes.flatMap((node) => Object.entries(node.counters?.dropped ?? {}))) {
    totals.set(reason, (totals.get(reason) ?? 0) + n);
  }
  const rates = isStale ? [] : ratesOf(nodes);
  const rows = [...totals].sort((a, b) => b[1] - a[1]).map(([reason, n]) => {
    const rate = sum(rates.map((r) => r.drops[reason] ?? 0));
    const attributes = {
      class: rate > 0 ? 'drop live' : 'drop',
      'data-filter': 'dropped',
      'data-value': reason,
      'aria-pressed': String(view.dropped === reason),
      title: 'Show the bearers concerned',
    };
    return h('button', attributes,
      h('code', {}, reason),
      portion(n, Math.max(...totals.values())),
      h('span', { class: 'number' }, count(n)),
      h('span', { class: 'number rate' }, rate > 0 && `+${count(Math.ceil(rate))}/s`));
  });

  const silent = nodes.filter((node) => !node.counters).length;
  let note;
  if (silent > 0) note = empty(`No counters from ${silent} of ${plural(nodes.length, 'user plane')}.`);
  else if (rows.length === 0 && !isStale) note = empty('Nothing has been dropped.');
  show(byId('drops'), rows, note);
}

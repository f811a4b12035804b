// The table of bearers. The server filters and pages, so the browser holds only one page.

import { byId, h, show } from './dom.js';
import { Meters, graph } from './rates.js';
import { bearerHealth, bitrate, count, empty, radio, sum } from './format.js';

export const pageSize = 15;
export const meters = new Meters();

export const keyOf = (bearer) => `${bearer.tmgi}/${bearer.flow}`;

function row(bearer) {
  const meter = meters.read(keyOf(bearer), bearer.counters);
  const dropped = Object.entries(bearer.counters?.dropped ?? {});
  const dropping = sum(Object.values(meter.now?.drops ?? {})) > 0;
  const dropsByReason = dropped.map(([reason, n]) => `${reason}: ${n}`).join('\n');
  return h('tr', { 'data-bearer': keyOf(bearer) },
    h('td', {}, h('button', { class: 'link' }, bearer.tmgi, h('span', { class: 'quiet' }, ` / ${bearer.flow}`))),
    h('td', { title: bearer.why }, bearerHealth(bearer)),
    h('td', {}, bearer.networks.map(radio)),
    h('td', { class: 'name', title: bearer.peer }, bearer.peer),
    h('td', {}, bearer.legs.map((leg) => h('span', {
      class: `health ${leg.health} bare`, role: 'img', title: `${leg.target}: ${leg.why ?? leg.health}`,
    }))),
    h('td', { class: 'spark' }, graph(meter.samples, 'bitsIn', bearer.qos.guaranteed_bitrate || 1)),
    h('td', { class: 'number rate', title: bearer.no_counters }, meter.now ? bitrate(meter.now.bitsIn) : '–'),
    h('td', { class: dropping ? 'number why' : 'number', title: dropsByReason },
      bearer.counters ? count(sum(dropped.map(([, n]) => n))) : '–'));
}

function showFilters(filters) {
  const chip = (filter, value, ...label) =>
    h('button', {
      class: 'chip',
      'data-filter': filter,
      'data-value': value,
      'aria-pressed': String(filters[filter] === value),
    }, label);
  const namesInUse = ['peer', 'user_plane', 'target'].filter((filter) => filters[filter]);
  show(byId('filters'),
    namesInUse.map((filter) => chip(filter, filters[filter], filters[filter], ' ×')),
    chip('health', 'degraded', 'Degraded'), chip('health', 'down', 'Down'),
    chip('network', 'lte', 'LTE only'), chip('network', 'both', 'Both'), chip('network', '5g', '5G only'));
}

// showBearers shows a page of bearers. The first page has the index 0.
export function showBearers(page, pageIndex, filters) {
  showFilters(filters);

  const emptyText = Object.values(filters).some(Boolean) ? 'No bearer matches.' : 'No AS has activated a bearer.';
  const emptyRow = h('tr', {}, h('td', { colspan: 8 }, empty(emptyText)));
  show(byId('bearers'), page.items.length > 0 ? page.items.map(row) : emptyRow);

  const last = Math.min(pageIndex * pageSize + page.items.length, page.total);
  const first = last - page.items.length + 1;
  show(byId('range'), page.items.length > 0 && `${count(first)}–${count(last)} of ${count(page.total)}`);
  byId('previous').disabled = pageIndex === 0;
  byId('next').disabled = !page.next;
}

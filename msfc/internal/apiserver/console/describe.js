// What the dialog says about a bearer or a TMGI.

import { keyOf, meters } from './bearers.js';
import { h } from './dom.js';
import { bearerHealth, bitrate, count, health, liveHealth, plural, radio, timestamp } from './format.js';
import { graph } from './rates.js';

const fact = (name, ...value) => h('div', {}, h('dt', {}, name), h('dd', {}, value));

// items lets a line break between addresses or names, and not within one.
const items = (texts) => texts.filter(Boolean).map((text, i) => [i > 0 && ', ', h('span', { class: 'item' }, text)]);

const channel = ({ source, group }) => ['(', items([source, group]), ')'];

export function describeBearer(bearer, isStale) {
  const { qos, counters } = bearer;
  const meter = meters.of(keyOf(bearer));
  const now = isStale ? undefined : meter.now;
  const area = [
    bearer.sais.length > 0 && `SAI ${ranges(bearer.sais)}`,
    bearer.cell_count > 0 && plural(bearer.cell_count, 'cell'),
  ];
  const received = counters ? plural(counters.received.packets, 'packet') : `not known: ${bearer.no_counters}`;
  const drops = Object.entries(counters?.dropped ?? {}).map(([reason, n]) => `${count(n)} ${reason}`);
  return [
    h('div', { class: `condition ${bearer.health}` },
      h('p', {}, bearerHealth(isStale, bearer), bearer.networks.map(radio)),
      bearer.why && h('p', { class: 'why' }, bearer.why)),
    h('h3', {}, 'Legs'),
    h('ul', { class: 'leg-list' }, bearer.legs.map((leg) => describeLeg(leg, isStale))),
    h('dl', {},
      fact('Server', bearer.peer),
      fact('Media address', bearer.address ? items([bearer.address, bearer.address6]) : '–'),
      fact('User plane', bearer.user_plane ?? 'none'),
      fact('QoS', `QCI ${qos.qci}, ${bitrate(qos.guaranteed_bitrate)}`,
        qos.priority > 0 && `, priority ${qos.priority}`),
      fact('Area', area.filter(Boolean).join('; ')),
      fact('Allowed senders', items(bearer.senders)),
      fact('Received', received, now && [', ', items([bitrate(now.bitsIn)])]),
      fact('Dropped', counters ? drops.join(', ') || 'nothing' : '–')),
    h('h3', {}, 'Rate, last minute'),
    graph(meter, 'bitsIn', qos.guaranteed_bitrate || 1),
  ];
}

// ranges writes numbers as the API writes a leg's SAIs, such as "1-3, 7".
function ranges(numbers) {
  const runs = [];
  for (const n of numbers.toSorted((a, b) => a - b)) {
    const last = runs.at(-1);
    if (last?.to === n - 1) last.to = n;
    else runs.push({ from: n, to: n });
  }
  return runs.map(({ from, to }) => (from === to ? from : `${from}-${to}`)).join(', ');
}

function describeLeg(leg, isStale) {
  const destinations = leg.interface ? [leg.interface] : leg.tunnels;
  const processing = [
    leg.engine, leg.mapped && 'mapped addresses', leg.fec && 'FEC', leg.rohc && 'ROHC', leg.sync && 'SYNC',
  ];
  return h('li', { class: leg.health, 'data-leg': leg.target },
    h('p', {}, h('b', {}, leg.target), ' ', radio(leg.network), ' ', liveHealth(isStale, leg.health)),
    leg.why && h('p', { class: 'why' }, leg.why),
    h('dl', {},
      fact('SAIs', leg.sai_ranges?.replaceAll(',', ', ') ?? '–'),
      fact('Destination', destinations ? items(destinations) : '–'),
      fact('Processing', processing.filter(Boolean).join(', ') || '–'),
      fact('Packets sent', leg.sent ? count(leg.sent.packets) : '–')),
    leg.why_sockets && h('p', { class: 'quiet' }, `It uses sockets: ${leg.why_sockets}`));
}

export function describeTMGI(tmgi, isStale) {
  const state = tmgi.flows.length > 0 ? plural(tmgi.flows.length, 'bearer') : 'allocated, with no bearer';
  const bearerButton = (flow) => h('button', { 'data-bearer': `${tmgi.tmgi}/${flow}` }, `Flow ${flow}`);
  return [
    h('div', { class: 'condition' }, h('p', {}, liveHealth(isStale, 'idle', state))),
    h('p', { class: 'bar' }, tmgi.flows.map(bearerButton)),
    h('dl', {},
      fact('Server', tmgi.peer),
      fact('Expires', timestamp(tmgi.expires)),
      fact('Source', tmgi.source),
      fact('In hexadecimal', tmgi.hex),
      fact('IPv4 channel', channel(tmgi.ipv4)),
      fact('IPv6 channel', channel(tmgi.ipv6))),
  ];
}

export function describeEnded({ flow }) {
  const text = flow ? 'This bearer has ended, or never existed.' : 'No AS holds this TMGI.';
  return h('div', { class: 'condition' }, h('p', {}, health('idle', 'ended')), h('p', {}, text));
}

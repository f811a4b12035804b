// The path from the servers through the user planes to the targets.

import { byId, h, show } from './dom.js';
import { count, empty, facts, liveHealth, plural, radio, words } from './format.js';

// maxBoxes is the number of boxes in a column. If there are more, those that need attention are shown.
const maxBoxes = 6;
const urgency = { down: 0, unknown: 1, degraded: 2, up: 3, idle: 4 };

function peerGrade(peer) {
  if (peer.state !== 'disconnected') return 'up';
  // The media of a disconnected AS is still carried, so it is not down.
  const isMissed = peer.tmgis > 0 || peer.kind === 'agent';
  return isMissed ? 'degraded' : 'idle';
}

const peerBox = (peer) => ({
  filter: 'peer',
  name: peer.host,
  load: peer.bearers,
  grade: peerGrade(peer),
  label: peer.kind === 'removed' ? 'removed' : words(peer.state),
  facts: [
    peer.kind === 'agent' ? 'agent' : plural(peer.bearers, 'bearer'),
    peer.address ?? peer.via?.join(', '),
    peer.realm,
  ],
  why: peer.pending_notifications > 0 && `${plural(peer.pending_notifications, 'notification')} pending`,
});

function nodeState(node) {
  if (node.state === 'restoring') return { grade: node.health, label: 'restoring' };
  if (node.health !== 'up') return { grade: node.health, label: node.health };
  if (node.drained) return { grade: 'degraded', label: 'drained' };
  return node.spare ? { grade: 'idle', label: 'spare' } : { grade: 'up', label: 'up' };
}

const nodeBox = (node) => ({
  filter: 'user_plane',
  name: node.name,
  load: node.bearers,
  ...nodeState(node),
  facts: [plural(node.bearers, 'bearer'), node.engine, node.address && `MB2-U ${node.address}`],
  why: node.why,
});

const targetBox = (target) => ({
  filter: 'target',
  name: target.name,
  load: target.legs_up,
  grade: target.health,
  label: target.health,
  network: target.network,
  facts: [`${count(target.legs_up)} of ${plural(target.legs, 'leg')}`, target.type, target.address],
  why: target.why,
});

// chooseBoxes prefers the boxes that the user is looking for, then those in trouble, then the busiest.
function chooseBoxes(boxes, filters) {
  if (boxes.length <= maxBoxes) return boxes;
  const search = filters.search.toLowerCase();
  const isFound = (box) => search !== '' && facts(box.name, ...box.facts).toLowerCase().includes(search);
  const isWanted = (box) => box.name === filters[box.filter] || isFound(box);
  const compare = (a, b) => isWanted(b) - isWanted(a) || urgency[a.grade] - urgency[b.grade] || b.load - a.load;
  return boxes.toSorted(compare).slice(0, maxBoxes);
}

function boxButton(box, filters, isStale) {
  const attributes = {
    class: `box ${isStale ? 'unknown' : box.grade}`,
    'data-filter': box.filter,
    'data-value': box.name,
    'aria-pressed': String(box.name === filters[box.filter]),
  };
  const state = liveHealth(isStale, box.grade, box.label);
  return h('button', attributes,
    h('span', { class: 'line' }, h('b', {}, box.name), box.network && radio(box.network), state),
    h('span', { class: 'quiet' }, facts(...box.facts)),
    box.why && h('span', { class: 'why' }, box.why));
}

function column(title, poll, toBox, filters, allAreStale) {
  const boxes = poll.value?.map(toBox) ?? [];
  const isStale = allAreStale || poll.isStale;
  return h('div', { class: isStale ? 'stage stale' : 'stage' }, h('h3', {}, title),
    h('div', { class: 'boxes' },
      chooseBoxes(boxes, filters).map((box) => boxButton(box, filters, isStale)),
      boxes.length === 0 && empty(poll.value ? 'None is configured.' : 'Not known yet.'),
      boxes.length > maxBoxes && empty(`and ${count(boxes.length - maxBoxes)} more; search finds them`)));
}

// showPath shows the answers of three polls. Each column is stale or not by itself.
export function showPath({ status, peers, nodes, targets }, filters) {
  show(byId('stages'),
    column('Servers', peers, peerBox, filters, status.isStale),
    column('User planes', nodes, nodeBox, filters, status.isStale),
    column('Targets', targets, targetBox, filters, status.isStale));
  drawWires();
}

// drawWires joins the boxes on both sides of each gap at its middle: any server's bearer
// may be on any user plane, and reach any target.
function drawWires() {
  const frame = byId('path').getBoundingClientRect();
  const stages = [...document.querySelectorAll('#stages .boxes')];
  const wires = stages.slice(1).flatMap((right, i) => {
    const left = stages[i];
    const leftRect = left.getBoundingClientRect();
    const rightRect = right.getBoundingClientRect();
    const x = (leftRect.right + rightRect.left) / 2 - frame.left;
    const y = (leftRect.top + leftRect.bottom) / 2 - frame.top;
    const wiresFrom = (stage, side) => [...stage.querySelectorAll('.box')].map((box) => {
      const rect = box.getBoundingClientRect();
      const boxX = rect[side] - frame.left;
      const boxY = (rect.top + rect.bottom) / 2 - frame.top;
      const bend = (boxX + x) / 2;
      const grade = Object.keys(urgency).find((name) => box.classList.contains(name));
      return h('path', { class: grade, d: `M${boxX},${boxY} C${bend},${boxY} ${bend},${y} ${x},${y}` });
    });
    return [wiresFrom(left, 'right'), wiresFrom(right, 'left')];
  });
  show(byId('wires'), wires);
}

new ResizeObserver(drawWires).observe(byId('path'));

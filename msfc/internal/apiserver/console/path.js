// The path from the servers through the user planes to the targets.

import { byId, h, show } from './dom.js';
import { count, empty, health, plural, radio } from './format.js';

// maxBoxes is the number of boxes in a column. If there are more, those that need attention are shown.
const maxBoxes = 6;
const urgency = { down: 0, degraded: 1, up: 2, idle: 3 };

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
  label: peer.kind === 'removed' ? 'removed' : peer.state.replace('_', ' '),
  facts: [
    peer.kind === 'agent' ? 'agent' : plural(peer.bearers, 'bearer'),
    peer.address ?? peer.via?.join(', '),
    peer.realm,
  ],
  why: peer.pending_notifications > 0 && `${plural(peer.pending_notifications, 'notification')} pending`,
});

function nodeLabel(node) {
  if (node.state !== 'up') return node.state;
  if (node.drained) return 'drained';
  return node.spare ? 'spare' : 'up';
}

const nodeBox = (node) => ({
  filter: 'user_plane',
  name: node.name,
  load: node.bearers,
  grade: { up: 'up', down: 'down', spare: 'idle' }[nodeLabel(node)] ?? 'degraded',
  label: nodeLabel(node),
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
  const isFound = (box) => Boolean(filters.search && box.name.toLowerCase().includes(filters.search.toLowerCase()));
  const isWanted = (box) => box.name === filters[box.filter] || isFound(box);
  const compare = (a, b) => isWanted(b) - isWanted(a) || urgency[a.grade] - urgency[b.grade] || b.load - a.load;
  return boxes.toSorted(compare).slice(0, maxBoxes);
}

function boxButton(box, filters) {
  const attributes = {
    class: 'box',
    'data-filter': box.filter,
    'data-value': box.name,
    'data-grade': box.grade,
    'aria-pressed': String(box.name === filters[box.filter]),
  };
  return h('button', attributes,
    h('span', { class: 'line' }, h('b', {}, box.name), box.network && radio(box.network), health(box.grade, box.label)),
    h('span', { class: 'quiet' }, box.facts.filter(Boolean).join(' · ')),
    box.why && h('span', { class: 'why', title: box.why }, box.why));
}

function column(title, boxes, filters) {
  return h('div', { class: 'stage' }, h('h3', {}, title),
    h('div', { class: 'boxes' },
      chooseBoxes(boxes, filters).map((box) => boxButton(box, filters)),
      boxes.length === 0 && empty('None is configured.'),
      boxes.length > maxBoxes && empty(`and ${count(boxes.length - maxBoxes)} more; search finds them`)));
}

export function showPath({ peers, nodes, targets }, filters) {
  show(byId('stages'),
    column('Servers', peers.map(peerBox), filters),
    column('User planes', nodes.map(nodeBox), filters),
    column('Targets', targets.map(targetBox), filters));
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
      return h('path', { class: box.dataset.grade, d: `M${boxX},${boxY} C${bend},${boxY} ${bend},${y} ${x},${y}` });
    });
    return [wiresFrom(left, 'right'), wiresFrom(right, 'left')];
  });
  show(byId('wires'), wires);
}

new ResizeObserver(drawWires).observe(byId('path'));

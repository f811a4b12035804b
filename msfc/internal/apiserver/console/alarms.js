// The alarms that stand, the most severe first.

import { get } from './api.js';
import { byId, h, show } from './dom.js';
import { count, empty, facts, health, plural, timestamp } from './format.js';

const maxAlarms = 50;

export const readAlarms = (signal) => get('alarms', { limit: maxAlarms }, signal);

// bearersButton leads to the bearers of what an alarm is about.
function bearersButton(alarm, view) {
  const filter = ['target', 'user_plane', 'peer'].find((name) => alarm[name]);
  if (!filter || !alarm.bearers) return undefined;
  const attributes = {
    class: 'chip',
    'data-filter': filter,
    'data-value': alarm[filter],
    'data-for': alarm.id,
    'aria-pressed': String(view[filter] === alarm[filter]),
    'aria-label': `Show bearers of ${alarm[filter]}`,
  };
  return h('button', attributes, 'Show bearers');
}

function alarmItem(alarm, view) {
  const extent = facts(
    alarm.bearers > 0 && plural(alarm.bearers, 'bearer'),
    alarm.occurrences > 1 && `${count(alarm.occurrences)} times`);
  return h('li', { class: `alarm ${alarm.severity}`, 'data-alarm': alarm.id },
    h('div', { class: 'bar' },
      h('span', { class: 'severity' }, alarm.severity),
      h('b', {}, alarm.subject),
      h('span', { class: 'quiet grow' }, 'since ', timestamp(alarm.since), extent && ` · ${extent}`),
      bearersButton(alarm, view)),
    h('p', {}, alarm.text),
    alarm.remedy && h('p', { class: 'quiet' }, 'Remedy: ', alarm.remedy));
}

// verdict says "No alarms" only on the strength of a fresh answer.
function verdict(page, isStale, isStandby) {
  if (isStale) return health('unknown', 'Alarms are unknown');
  if (page.total > 0) return plural(page.total, 'alarm');
  return isStandby ? health('idle', 'No alarms on this standby') : health('up', 'No alarms');
}

// showAlarms shows a page of alarms, which is undefined until msfc has given one.
export function showAlarms(page, view, isStale, isStandby) {
  const alarms = page?.items ?? [];
  const more = page ? page.total - alarms.length : 0;
  show(byId('alarm-verdict'), verdict(page, isStale || !page, isStandby));
  show(byId('alarms'),
    alarms.map((alarm) => alarmItem(alarm, view)),
    more > 0 && h('li', {}, empty(`and ${count(more)} more; msfctl alarms lists them all`)));
}

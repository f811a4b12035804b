// The controls that select and sort bearers: the search, the area, and every button with data-filter.

import { byId, h, onClick, show } from './dom.js';
import { changeList, currentView } from './view.js';

const typingPauseMs = 200;

// namedFilters are set elsewhere on the page. Each gets a button that removes it, with these words before its value.
const namedFilters = { peer: 'Server', user_plane: 'User plane', target: 'Target', dropped: 'Dropped as' };

// fields are the text fields. Each has the ID of the filter that it sets.
const fields = [byId('search'), byId('sai')];

export function showFilters(view) {
  const chip = (filter, value, label) => h('button', {
    class: 'chip',
    'data-filter': filter,
    'data-value': value,
    'aria-pressed': String(view[filter] === value),
  }, label);
  const named = Object.entries(namedFilters).filter(([filter]) => view[filter]);
  show(byId('filters'),
    named.map(([filter, label]) => chip(filter, view[filter], `${label} ${view[filter]} ×`)),
    chip('health', 'degraded', 'Degraded'), chip('health', 'down', 'Down'), chip('health', 'unknown', 'Unknown'),
    chip('network', 'lte', 'LTE only'), chip('network', 'both', 'Both'), chip('network', '5g', '5G only'),
    chip('sort', 'priority', 'Sort by priority'));
}

// fillFields is for a view that has come from the address, and not from typing.
export function fillFields(view) {
  for (const field of fields) {
    if (field.value.trim() !== view[field.id]) field.value = view[field.id];
  }
}

// watchField puts a field's text into the view. What is typed in one go is one step in the browser's history.
function watchField(field) {
  let timer;
  let typedAddress;
  const commit = () => {
    clearTimeout(timer);
    const text = field.value.trim();
    if (text === currentView()[field.id]) return;
    changeList({ [field.id]: text }, { replace: text !== '' && location.href === typedAddress });
    typedAddress = location.href;
  };
  field.addEventListener('input', () => {
    clearTimeout(timer);
    timer = setTimeout(commit, typingPauseMs);
  });
  // The field has lost the focus, or Enter was pressed in it.
  field.addEventListener('change', () => {
    commit();
    typedAddress = undefined;
  });
}

fields.forEach(watchField);

onClick(document.querySelector('main'), 'data-filter', ({ filter, value }, event) => {
  const isSet = currentView()[filter] === value;
  changeList({ [filter]: isSet ? '' : value });
  const panel = byId('bearer-panel');
  if (!isSet && !panel.contains(event.target)) panel.scrollIntoView({ block: 'nearest' });
});

document.addEventListener('keydown', (event) => {
  if (event.key !== '/' || event.target instanceof HTMLInputElement) return;
  event.preventDefault();
  byId('search').focus();
});

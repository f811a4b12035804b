// The latest events, newest first.

import { stream } from './api.js';
import { byId, h, show } from './dom.js';
import { bearerName, empty, facts, timestamp } from './format.js';

const maxEvents = 50;
// current is the stream that is open, if any.
let current;

function eventItem(event) {
  const bearer = event.tmgi && bearerName(event.tmgi, event.flow);
  const about = facts(bearer, event.target, event.user_plane, event.peer, event.user && `by ${event.user}`);
  return h('li', { class: event.trouble && 'trouble', 'data-event': event.id },
    timestamp(event.time),
    h('div', {}, h('p', {}, event.text), h('p', { class: 'quiet' }, about)));
}

const showMessage = (text) => show(byId('events'), h('li', {}, empty(text)));

// followEvents keeps one stream open for a search. It is called with each status, and so
// opens the stream again when it has broken.
export async function followEvents(search) {
  if (current?.search === search) return;
  stopEvents();
  const opened = { search, stop: new AbortController() };
  current = opened;
  let events = [];
  try {
    for await (const batch of stream({ recent: maxEvents, search }, opened.stop.signal)) {
      events = [...events, ...batch].slice(-maxEvents);
      if (events.length > 0) show(byId('events'), events.toReversed().map(eventItem));
      else showMessage(search ? 'No event matches.' : 'Nothing has happened yet.');
    }
  } catch (error) {
    if (error.status >= 400 && error.status < 500) showMessage(error.message);
  }
  if (current === opened) current = undefined;
}

export function stopEvents() {
  current?.stop.abort();
  current = undefined;
}

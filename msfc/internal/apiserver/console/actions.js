// The buttons at the foot of the dialog, and the question before a change.
//
// A change takes two presses in two places. The buttons never move, and the question opens above them, so the
// second of two taps meets the same button again. The focus stays on that button too, so a held key does the same.

import { APIError, call } from './api.js';
import { byId, h, show } from './dom.js';
import { bearerName } from './format.js';

export const changes = {
  end: {
    label: 'End bearer',
    confirmation: 'Yes, end bearer',
    question: ({ tmgi, flow }) => `End bearer ${bearerName(tmgi, flow)}? Its listeners lose the call.`,
    path: ({ tmgi, flow }) => `bearers/${tmgi}/${flow}`,
  },
  release: {
    label: 'Release TMGI',
    confirmation: 'Yes, release TMGI',
    question: ({ tmgi, peer }) => `Release TMGI ${tmgi} of ${peer}, and end all its bearers?`,
    path: ({ tmgi }) => `tmgis/${tmgi}`,
  },
};

const captureSeconds = { 10: '10 s', 60: '1 min', 300: '5 min' };

export const chosenCaptureSeconds = () => Number(byId('capture-seconds').value);

// showActions shows what can be done with a bearer or a TMGI. Without a subject it shows nothing.
// isBlocked means that no change can be made now.
export function showActions({ subject, isAdmin, isBlocked, asked, isCapturing }) {
  const button = (action, label, attributes) => h('button', { 'data-action': action, ...attributes }, label);
  const blocked = { 'aria-disabled': String(isBlocked) };
  const changeButton = (name) =>
    button(name, changes[name].label, { 'aria-expanded': String(asked === name), ...blocked });
  const captureButton = button('capture', isCapturing ? 'Stop' : 'Capture');
  const durations = h('select', { id: 'capture-seconds', 'aria-label': 'Duration of the capture' },
    Object.entries(captureSeconds).map(([value, label]) => h('option', { value }, label)));

  const isBearer = subject?.flow !== undefined;
  show(byId('actions'), subject && [
    button('diagnose', 'Diagnose', { class: 'primary' }),
    isAdmin && isBearer && [h('span', { class: 'capture' }, captureButton, durations), changeButton('end')],
    isAdmin && changeButton('release'),
  ]);

  const change = changes[asked];
  show(byId('question'), change && h('div', {},
    h('p', {}, change.question(subject)),
    button('cancel', 'Cancel'),
    button('confirm', change.confirmation, { 'data-change': asked, class: 'danger', ...blocked })));
}

// makeChange returns whether the change was made, and a text that says so.
export async function makeChange(name, subject) {
  try {
    await call('DELETE', changes[name].path(subject));
    return { isDone: true, text: 'Done. Its AS will be notified.' };
  } catch (error) {
    if (error instanceof APIError) return { isDone: false, text: `It has failed: ${error.message}.` };
    return { isDone: false, text: 'msfc has not answered, so it is not known whether the change was made.' };
  }
}

// Each part of the page says when what it shows is out of date.

import { explain } from './api.js';
import { show } from './dom.js';
import { clock } from './format.js';

// staleText says why the answer of a poll is out of date, and how old it is.
export function staleText(poll) {
  const why = poll.error ? explain(poll.error) : 'msfc does not answer';
  if (poll.value === undefined) return `Not known: ${why}.`;
  return `Stale: ${why}. What is shown is from ${clock(poll.receivedAt)}, and out of date.`;
}

// markPanel marks a panel that shows the answers of some polls, and returns whether it is stale. All panels
// are stale when the status is, and then the banner says why.
export function markPanel(panel, status, ...polls) {
  const isStale = status.isStale || polls.some((poll) => poll.isStale);
  const overdue = polls.find((poll) => poll.isOverdue);
  let text = overdue && staleText(overdue);
  if (status.isOverdue) text = 'Stale';

  panel.classList.toggle('stale', isStale);
  show(panel.querySelector('.stale-note'), text);
  return isStale;
}

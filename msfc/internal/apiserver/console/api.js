// The client of the API. A token stays in this tab, and is sent only in a header.

const timeoutMs = 30_000;

export class APIError extends Error {
  constructor(status, text) {
    super(text);
    this.status = status;
  }
}

export const token = {
  get: () => sessionStorage.getItem('token'),
  set: (text) => sessionStorage.setItem('token', text),
  forget: () => sessionStorage.removeItem('token'),
};

// request returns a response whose body has yet to be read. It throws an APIError if msfc refuses.
export async function request(method, path, query, signal) {
  const given = Object.entries(query).filter(([, value]) => value !== '' && value !== undefined);
  const headers = token.get() ? { Authorization: `Bearer ${token.get()}` } : {};
  // A browser opens only six connections. The status must not wait for one, since it shows that msfc is alive.
  const priority = path === 'status' ? 'high' : 'low';
  const response = await fetch(`api/v1/${path}?${new URLSearchParams(given)}`, { method, headers, signal, priority });
  if (response.ok) return response;
  const problem = await response.json().catch(() => ({}));
  throw new APIError(response.status, problem.error ?? `status ${response.status}`);
}

// call returns the JSON of a response. The signal is optional.
export async function call(method, path, query = {}, signal = undefined) {
  const signals = [AbortSignal.timeout(timeoutMs), signal].filter(Boolean);
  const response = await request(method, path, query, AbortSignal.any(signals));
  return response.json();
}

export const get = (path, query, signal) => call('GET', path, query, signal);

// getAll returns the items of every page.
export async function getAll(path, signal) {
  const items = [];
  let after;
  do {
    const page = await get(path, { limit: 1000, after }, signal);
    items.push(...page.items);
    after = page.next;
  } while (after);
  return items;
}

// explain returns msfc's own words for an error, if there are any. A browser's words would not help an operator.
export const explain = (error) => (error instanceof APIError ? error.message : 'msfc does not answer');

// stream yields the events of each read, until the server or the signal ends it, or it
// falls silent. EventSource would do this, if it could send a token.
export async function* stream(query, signal) {
  const silence = new AbortController();
  const response = await request('GET', 'events/stream', query, AbortSignal.any([signal, silence.signal]));
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let partialLine = '';
  for (;;) {
    const idleTimer = setTimeout(() => silence.abort(), timeoutMs);
    const { done, value } = await reader.read().finally(() => clearTimeout(idleTimer));
    if (done) return;
    const lines = (partialLine + value).split('\n');
    partialLine = lines.pop();
    yield lines.filter((line) => line.startsWith('data: ')).map((line) => JSON.parse(line.slice('data: '.length)));
  }
}

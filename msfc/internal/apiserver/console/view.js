// The view is what the user has chosen to see. The address is its only store, so a reload, a copied link, Back
// and Forward all show the same.

// filterNames are the parameters of the address that select bearers. The API has the same names.
export const filterNames = ['search', 'peer', 'user_plane', 'target', 'health', 'network', 'sai', 'dropped'];

// maxPageStarts bounds the length of the address. Beyond so many steps back, Previous leads to the first page.
const maxPageStarts = 50;

// These become parts of a path in the API, so an address must not be able to put anything else there.
const bearerPattern = /^[0-9A-Fa-f-]{12,14}\/\d{1,5}$/;
const tmgiPattern = /^[0-9A-Fa-f-]{12,14}$/;

const listeners = [];

export function currentView() {
  const query = new URLSearchParams(location.search);
  const text = (name) => query.get(name) ?? '';
  const matching = (name, pattern) => (pattern.test(text(name)) ? text(name) : '');

  // pageStarts holds the keys after which the latest pages start. The last is that of the page that is shown.
  const pageStarts = query.getAll('after');
  const page = Number(matching('page', /^\d{1,6}$/));
  return {
    ...Object.fromEntries(filterNames.map((name) => [name, text(name)])),
    sort: text('sort'),
    history: text('history'),
    pageStarts,
    page: pageStarts.length > 0 ? Math.max(page, pageStarts.length + 1) : 1,
    bearer: matching('bearer', bearerPattern),
    tmgi: matching('tmgi', tmgiPattern),
  };
}

export const filtersOf = (view) => Object.fromEntries(filterNames.map((name) => [name, view[name]]));

// searchWithoutFlow is for events and records. Those of a pasted "TMGI / flow" are those of its TMGI.
export const searchWithoutFlow = (view) => view.search.replace(/^([0-9A-Fa-f-]{12,14})\s*\/\s*\d*$/, '$1');

function addressOf({ pageStarts, page, ...texts }) {
  const query = new URLSearchParams(Object.entries(texts).filter(([, value]) => value !== ''));
  if (pageStarts.length > 0) query.set('page', page);
  for (const start of pageStarts.slice(-maxPageStarts)) query.append('after', start);
  // A slash needs no escape in a query, and the address is easier to read without.
  const encoded = String(query).replaceAll('%2F', '/');
  return encoded ? `${location.pathname}?${encoded}` : location.pathname;
}

// changeView makes a step in the browser's history. With replace, it amends the latest step instead.
export function changeView(changes, { replace = false } = {}) {
  const before = currentView();
  const address = addressOf({ ...before, ...changes });
  if (address === addressOf(before)) return;
  if (replace) history.replaceState(null, '', address);
  else history.pushState(null, '', address);
  for (const listener of listeners) listener();
}

// changeList changes filters or the order, and so goes back to the first page.
export const changeList = (changes, options) => changeView({ ...changes, pageStarts: [] }, options);

export const openBearer = (key) => changeView({ bearer: key, tmgi: '' });

export const openTMGI = (tmgi) => changeView({ bearer: '', tmgi });

export function onViewChange(listener) {
  listeners.push(listener);
  window.addEventListener('popstate', listener);
}

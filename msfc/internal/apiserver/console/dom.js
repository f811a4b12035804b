// Everything on the page is built here, from elements and text nodes. No string becomes markup.

const svgTags = new Set(['svg', 'path', 'line']);

export const byId = (id) => document.getElementById(id);

// h returns an element. Attributes and children that are false, empty or absent are left out.
export function h(tag, attributes, ...children) {
  const element = svgTags.has(tag)
    ? document.createElementNS('http://www.w3.org/2000/svg', tag)
    : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (isPresent(value)) element.setAttribute(name, value);
  }
  element.append(...toNodes(children));
  return element;
}

const isPresent = (value) => value !== false && value !== '' && value !== undefined && value !== null;

function toNodes(children) {
  const present = children.flat(Infinity).filter(isPresent);
  return present.map((child) => (child instanceof Node ? child : new Text(child)));
}

// identityOf says what a node stands for: its tag, and its data attributes. A node is reused only for the same
// identity, so a button that has the focus, or is being pressed, never comes to mean something else.
const identityOf = (node) => `${node.nodeName} ${JSON.stringify({ ...node.dataset })}`;

// show makes an element's content equal to new content. It changes only what differs, so
// that the focus, a selection and a click in progress survive each refresh.
export function show(parent, ...children) {
  const focused = parent.contains(document.activeElement) && document.activeElement;
  updateChildren(parent, toNodes(children));
  if (focused && focused !== document.activeElement) restoreFocus(parent, focused);
}

// restoreFocus is for an element that has been moved or removed. If what it stood for is gone, the focus goes
// to the panel around it, and not to a neighbour, on which the next key would then act.
function restoreFocus(parent, lost) {
  const isSame = (element) => identityOf(element) === identityOf(lost);
  const same = lost.isConnected ? lost : [...parent.querySelectorAll(lost.localName)].find(isSame);
  const successor = same ?? parent.closest('[tabindex]');
  successor?.focus({ preventScroll: true });
}

function updateChildren(parent, wanted) {
  const unused = Map.groupBy(parent.childNodes, identityOf);
  const nodes = wanted.map((node) => {
    const old = unused.get(identityOf(node))?.shift();
    if (old && !old.isEqualNode(node)) update(old, node);
    return old ?? node;
  });

  // Removing comes first, so that the nodes that stay need not be moved.
  for (const old of [...unused.values()].flat()) old.remove();
  nodes.forEach((node, i) => {
    const occupant = parent.childNodes[i] ?? null;
    if (occupant !== node) parent.insertBefore(node, occupant);
  });
}

function update(old, node) {
  if (node instanceof Text) {
    old.data = node.data;
    return;
  }
  for (const name of old.getAttributeNames()) {
    if (!node.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of node.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  updateChildren(old, [...node.childNodes]);
}

// isDisabled is by aria-disabled, since a button with the attribute disabled would lose the focus.
export const isDisabled = (element) => element.getAttribute('aria-disabled') === 'true';

// onClick calls the handler with the data of the nearest element that has an attribute, and with the event.
export function onClick(parent, attribute, handler) {
  parent.addEventListener('click', (event) => {
    const element = event.target.closest(`[${attribute}]`);
    if (element && !isDisabled(element)) handler(element.dataset, event);
  });
}

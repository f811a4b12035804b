// Everything on the page is built here, from elements and text nodes. No string becomes markup.

const svgTags = new Set(['svg', 'path', 'line']);

export const byId = (id) => document.getElementById(id);

// h returns an element. Attributes and children that are false or absent are left out.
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

const isPresent = (value) => value !== false && value !== undefined && value !== null;

function toNodes(children) {
  const present = children.flat(Infinity).filter(isPresent);
  return present.map((child) => (child instanceof Node ? child : new Text(child)));
}

// show makes an element's content equal to new content. It changes only what differs, so
// that the focus, a selection and a click in progress survive each refresh.
export function show(parent, ...children) {
  const wanted = toNodes(children);
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
  wanted.forEach((node, i) => {
    const old = parent.childNodes[i];
    if (!old) parent.append(node);
    else if (old.nodeName !== node.nodeName) old.replaceWith(node);
    else if (!old.isEqualNode(node)) update(old, node);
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
  show(old, ...node.childNodes);
}

// onClick calls the handler with the data of the nearest element that has an attribute.
export function onClick(parent, attribute, handler) {
  parent.addEventListener('click', (event) => {
    const element = event.target.closest(`[${attribute}]`);
    if (element) handler(element.dataset);
  });
}

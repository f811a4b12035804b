// How numbers and states are shown.

import { h } from './dom.js';

const integerFormat = new Intl.NumberFormat('en', { maximumFractionDigits: 0 });

export const count = (n) => integerFormat.format(n);

export const plural = (n, noun) => `${count(n)} ${noun}${n === 1 ? '' : 's'}`;

export const sum = (numbers) => numbers.reduce((a, b) => a + b, 0);

export function bitrate(bits) {
  const step = Math.min(Math.floor(Math.log10(Math.max(bits, 1)) / 3), 3);
  const scaled = bits / 1000 ** step;
  return `${scaled.toFixed(step > 0 && scaled < 100 ? 1 : 0)} ${['', 'k', 'M', 'G'][step]}bit/s`;
}

export const clock = (time) => new Date(time).toLocaleTimeString('en-GB');

// health shows a shape and a word, so that the meaning does not depend on colour alone.
export const health = (grade, word = grade) => h('span', { class: `health ${grade}` }, word);

export const radio = (network) => h('span', { class: `radio on-${network}` }, network.toUpperCase());

// bearerHealth shows the state of an idle bearer, which says more than "idle".
export const bearerHealth = (bearer) => health(bearer.health, bearer.health === 'idle' ? bearer.state : bearer.health);

export const empty = (text) => h('p', { class: 'empty' }, text);

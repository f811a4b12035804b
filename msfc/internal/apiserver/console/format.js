// How numbers, times and states are shown.

import { h } from './dom.js';

const integerFormat = new Intl.NumberFormat('en', { maximumFractionDigits: 0 });
const clockFormat = new Intl.DateTimeFormat('en-GB', { timeStyle: 'medium' });
const dayFormat = new Intl.DateTimeFormat('en-GB', { day: 'numeric', month: 'short' });

export const count = (n) => integerFormat.format(n);

export const plural = (n, noun) => `${count(n)} ${noun}${n === 1 ? '' : 's'}`;

export const sum = (numbers) => numbers.reduce((a, b) => a + b, 0);

function scaled(n, unit) {
  const step = Math.min(Math.floor(Math.log10(Math.max(n, 1)) / 3), 3);
  const value = n / 1000 ** step;
  return `${value.toFixed(step > 0 && value < 100 ? 1 : 0)} ${['', 'k', 'M', 'G'][step]}${unit}`;
}

export const bitrate = (bits) => scaled(bits, 'bit/s');

export const size = (bytes) => scaled(bytes, 'B');

export function duration(seconds) {
  const whole = Math.max(Math.round(seconds), 0);
  if (whole < 60) return `${whole} s`;
  const minutes = Math.floor(whole / 60);
  if (minutes < 60) return `${minutes} min`;
  const hours = Math.floor(minutes / 60);
  return hours < 48 ? `${hours} h ${minutes % 60} min` : `${Math.floor(hours / 24)} days`;
}

// clock is in the browser's time zone, and names the day unless that is today.
export function clock(time) {
  const date = new Date(time);
  const isToday = date.toDateString() === new Date().toDateString();
  return isToday ? clockFormat.format(date) : `${dayFormat.format(date)} ${clockFormat.format(date)}`;
}

export function timestamp(time) {
  const utc = new Date(time).toISOString();
  return h('time', { datetime: utc, title: utc }, clock(time));
}

// facts joins short texts, and leaves out those that are absent.
export const facts = (...texts) => texts.filter(Boolean).join(' · ');

// words turns a name of the API, such as "user_plane", into words.
export const words = (name) => name.replaceAll('_', ' ');

// health shows a shape and a word, so that the meaning does not depend on colour alone.
export const health = (grade, word = grade) => h('span', { class: `health ${grade}` }, word);

// liveHealth is for a state that msfc reports. Once the report is stale, the state is unknown.
export const liveHealth = (isStale, grade, word) => (isStale ? health('unknown') : health(grade, word));

// bearerHealth shows the state of an idle bearer, which says more than "idle".
export const bearerHealth = (isStale, bearer) =>
  liveHealth(isStale, bearer.health, bearer.health === 'idle' ? bearer.state : bearer.health);

export const radio = (network) => h('span', { class: `radio on-${network}` }, network.toUpperCase());

export const empty = (text) => h('p', { class: 'empty' }, text);

export const bearerName = (tmgi, flow) => (flow ? `${tmgi} / ${flow}` : tmgi);

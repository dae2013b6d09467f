// Numbers, times and events, as people read them.

/** @import { ApiEvent, Drops } from "./types.d.ts" */

const NUMBER = new Intl.NumberFormat("en");

/** The causes of Floor Deny and of Floor Revoke (TS 24.380 §8.2.6.2, §8.2.10.2). */
const DENIED = new Map([
  [1, "somebody else is talking"],
  [3, "nobody else is in the call"],
  [5, "it may only listen"],
  [7, "the queue is full"],
  [255, "a dispatcher removed the request"],
]);
const REVOKED = new Map([
  [2, "talked for too long"],
  [3, "had no permission to talk"],
  [4, "pre-empted"],
  [6, "the call allows fewer talkers now"],
  [7, "revoked by another member"],
  [255, "revoked by a dispatcher"],
]);

const ENDINGS = new Map([
  ["released", "finished"],
  ["silence", "finished"],
  ["end_of_media", "fell silent"],
  ["too_long", "talked for too long"],
  ["preempted", "pre-empted"],
  ["left", "left the call"],
]);

/** @param {number} number */
export function count(number) {
  return NUMBER.format(number);
}

/**
 * @param {number} number
 * @param {string} noun In the singular.
 */
export function counted(number, noun) {
  return `${count(number)} ${noun}${number === 1 ? "" : "s"}`;
}

/**
 * A length of time, in the largest unit that fits it twice.
 * @param {number} milliseconds
 */
export function span(milliseconds) {
  const seconds = Math.max(0, Math.round(milliseconds / 1000));
  if (seconds < 120) return `${seconds} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  if (seconds < 172_800) return `${Math.round(seconds / 3600)} h`;
  return `${count(Math.round(seconds / 86_400))} days`;
}

/**
 * @param {string} time
 * @param {number} now
 */
export function relative(time, now) {
  const ahead = Date.parse(time) - now;
  if (Math.abs(ahead) < 2000) return "now";
  return ahead > 0 ? `in ${span(ahead)}` : `${span(-ahead)} ago`;
}

/**
 * The time of day, in the browser's time zone.
 * @param {number | string} time
 */
export function clockTime(time) {
  return new Date(time).toTimeString().slice(0, "00:00:00".length);
}

/** @param {number | string} time */
export function dateAndTime(time) {
  const date = new Date(time);
  const parts = [date.getFullYear(), date.getMonth() + 1, date.getDate()];
  return `${parts.map((part) => String(part).padStart(2, "0")).join("-")} ${clockTime(time)}`;
}

/**
 * One of the API's labels, such as `unknown_key`, as words.
 * @param {string} label
 */
export function spaced(label) {
  return label.replaceAll("_", " ");
}

/**
 * Dropped packets by their reason, the most first. Keep-alives are meant to be dropped.
 * @param {Drops} drops
 */
export function dropsInWords(drops) {
  const faults = Object.entries(drops).filter(([reason]) => reason !== "keep_alive");
  faults.sort(([, one], [, other]) => other - one);
  return faults.map(([reason, packets]) => `${spaced(reason)} (${count(packets)})`);
}

/**
 * Why the floor was denied or revoked.
 * @param {ApiEvent} event
 */
export function floorCause({ type, cause }) {
  const causes = type === "floor_denied" ? DENIED : REVOKED;
  return causes.get(Number(cause)) ?? `cause ${cause}`;
}

/**
 * How the talk burst of a `burst_ended` ended.
 * @param {ApiEvent} event
 */
export function burstEnding({ cause }) {
  return ENDINGS.get(String(cause)) ?? spaced(String(cause));
}

/** @param {ApiEvent} event */
export function isAboutTalk({ type }) {
  return type.startsWith("floor_") || type === "burst_ended";
}

/**
 * The fields of an event besides its time, type and call. It suits any type, future ones too.
 * @param {ApiEvent} event
 */
export function eventDetails(event) {
  return Object.entries(event).flatMap(([name, value]) => {
    if (["time", "type", "call"].includes(name) || value === false) return [];
    if (name === "cause" && typeof value === "number") return { name, text: floorCause(event) };
    return { name: spaced(name), text: typeof value === "string" ? value : JSON.stringify(value) };
  });
}

// Works out who talked and who waited when, from a call's events and from looks at its status.

import { burstEnding, floorCause, isAboutTalk } from "./words.js";

/** @import { ApiEvent, Call } from "./types.d.ts" */

/**
 * A time in which a leg talked or waited in the queue, or the moment in which it was denied.
 * @typedef {object} Span
 * @property {"talk" | "wait" | "denied"} kind
 * @property {string} leg
 * @property {number} start
 * @property {number} [end] Missing while it lasts.
 * @property {string} [user]
 * @property {boolean} [emergency]
 * @property {string} [cause] Why the floor was revoked or denied.
 * @property {string} [ending] How a talk burst ended, once the relay has reported it.
 */

/** Of events, and of spans that were observed. The oldest make room. */
const MAX_KEPT = 2000;
/** How far an observation may lag behind the event that it confirms. */
const LAG_MS = 1500;

/**
 * Events give exact times, but not everything has one: the start of talk in a call without floor
 * control, a request that is withdrawn, a grant that the sidecar no longer keeps. The status fills
 * those in.
 */
export class TalkHistory {
  /** @type {ApiEvent[]} */
  #events = [];
  /** @type {Span[]} */
  #observed = [];
  #observedAt = 0;
  /** Earlier events belong to an earlier call with the same id. */
  #created = 0;

  /** @param {ApiEvent} event */
  add(event) {
    if (!isAboutTalk(event)) return;
    this.#events.push(event);
    if (this.#events.length > MAX_KEPT) this.#events.shift();
  }

  /**
   * @param {Call | undefined} call Missing once it has ended.
   * @param {number} time When the sidecar was asked.
   */
  observe(call, time) {
    if (call?.created) this.#created = Date.parse(call.created);
    this.#observedAt = time;
    this.#observeLegs("talk", call?.status?.talkers ?? [], call);
    this.#observeLegs("wait", call?.status?.queue ?? [], call);
    this.#observed = this.#observed.slice(-MAX_KEPT);
  }

  /**
   * @param {Span["kind"]} kind
   * @param {string[]} legs
   * @param {Call | undefined} call
   */
  #observeLegs(kind, legs, call) {
    const beginners = new Set(legs);
    for (const span of this.#observed) {
      if (span.kind !== kind || span.end !== undefined) continue;
      if (!beginners.delete(span.leg)) span.end = this.#observedAt;
    }
    for (const leg of beginners) {
      const { user, emergency } = call?.legs[leg] ?? {};
      this.#observed.push({ kind, leg, user, emergency, start: this.#observedAt });
    }
  }

  /** All that is known, in the order in which it began. */
  spans() {
    const told = spansOf(this.#events.filter((event) => Date.parse(event.time) >= this.#created));
    const observedByLeg = Map.groupBy(this.#observed, (span) => span.leg);
    /** @type {Map<Span, number>} Up to when events account for an observed span. */
    const toldUntil = new Map();
    for (const span of told) {
      const same = observedByLeg.get(span.leg)?.filter((other) => coincide(span, other)) ?? [];
      const latest = same.at(-1);
      const hasEndedUntold = span.end === undefined && span.start + LAG_MS < this.#observedAt;
      if (hasEndedUntold) span.end = latest ? latest.end : span.start;
      span.emergency ??= latest?.emergency;
      for (const other of same) toldUntil.set(other, span.end ?? Infinity);
    }
    const untold = this.#observed.flatMap((span) => {
      const start = toldUntil.get(span);
      if (start === undefined) return span;
      return (span.end ?? this.#observedAt) - start > 2 * LAG_MS ? { ...span, start } : [];
    });
    return [...told, ...untold].sort((one, other) => one.start - other.start);
  }
}

/**
 * @param {Span} told
 * @param {Span} observed
 */
function coincide(told, observed) {
  return (
    told.kind === observed.kind &&
    told.start < (observed.end ?? Infinity) &&
    observed.start < (told.end ?? Infinity) + LAG_MS
  );
}

/** @param {ApiEvent[]} events */
function spansOf(events) {
  /** @type {Span[]} */
  const spans = [];
  /** @type {Map<string, Span>} What each leg is doing. */
  const present = new Map();
  for (const event of events) {
    const { type, leg = "", user, emergency } = event;
    const time = Date.parse(event.time);
    const doing = present.get(leg);
    /** @param {string} who */
    const finish = (who) => {
      const span = present.get(who);
      if (span) span.end = time;
      present.delete(who);
    };
    /** @param {Span["kind"]} kind */
    const begin = (kind) => {
      if (doing?.kind === kind) return;
      finish(leg);
      const span = { kind, leg, user, emergency, start: time };
      spans.push(span);
      present.set(leg, span);
    };
    if (type === "burst_ended") {
      if (doing?.kind === "talk") finish(leg);
      addBurst(spans, event);
    } else if (type === "floor_granted") {
      begin("talk");
    } else if (type === "floor_queued") {
      begin("wait");
    } else if (type === "floor_released") {
      finish(leg);
    } else if (type === "floor_idle") {
      for (const who of present.keys()) finish(who);
    } else if (type === "floor_revoked" && doing?.kind === "talk") {
      // The talker has a grace time, so the span goes on until it lets go.
      doing.cause = floorCause(event);
    } else if (type === "floor_denied") {
      if (doing?.kind === "wait") finish(leg);
      spans.push({ kind: "denied", leg, user, start: time, end: time, cause: floorCause(event) });
    }
  }
  return spans;
}

/**
 * Completes the span that a grant began with the relay's report of the burst, or else adds one.
 * @param {Span[]} spans
 * @param {ApiEvent} event
 */
function addBurst(spans, event) {
  const { leg = "", user, emergency } = event;
  const start = Date.parse(String(event.start));
  const end = Date.parse(String(event.end));
  const report = { start, end, emergency, ending: burstEnding(event) };
  const granted = spans.findLast((span) => span.kind === "talk" && span.leg === leg);
  if (granted && !granted.ending && (granted.end ?? Infinity) >= start) {
    Object.assign(granted, report);
  } else {
    spans.push({ kind: "talk", leg, user, ...report });
  }
}

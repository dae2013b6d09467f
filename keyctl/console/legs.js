// The table of a call's legs, with a dispatcher's buttons.

import { html, update, visible } from "./dom.js";
import {
  Pager,
  address,
  badge,
  button,
  choice,
  faint,
  lines,
  name,
  searchField,
  table,
} from "./widgets.js";
import { count, counted, dropsInWords } from "./words.js";

/** @import { Call, Leg } from "./types.d.ts" */

/** @typedef {Record<"grant" | "revoke" | "end", (leg: string) => void>} Orders */

const PAGE_SIZE = 50;

/** Legs stay in the order of their ids, so that no button moves away as somebody starts to talk. */
export class LegList {
  #title = html("h2", { tabindex: -1 }, "Legs");
  #list = html("div");
  #pager = new Pager(() => this.#draw());
  #search = searchField("Search by leg or user", null, () => this.#narrow());
  #kind = choice(
    "Which legs",
    { all: "All legs", floor: "Talking or queued", trouble: "With a diagnosis" },
    null,
    () => this.#narrow(),
  );
  #orders;
  /** @type {Call | undefined} */
  #call;

  element = html(
    "section",
    { class: "card" },
    html("div", { class: "toolbar" }, this.#title, this.#search, this.#kind),
    this.#list,
  );

  /** @param {Orders | undefined} orders Without them there are no buttons. */
  constructor(orders) {
    this.#orders = orders;
  }

  /** @param {Call | undefined} call */
  show(call) {
    this.#call = call;
    this.#draw();
  }

  /** Keeps the keyboard's place near the table when a row is about to go. */
  focus() {
    this.#title.focus({ preventScroll: true });
  }

  #narrow() {
    this.#pager.reset();
    this.#draw();
  }

  #draw() {
    const call = this.#call;
    const all = Object.values(call?.legs ?? {});
    const troubled = all.filter((leg) => leg.diagnosis).length;
    update(
      this.#title,
      counted(all.length, "leg"),
      troubled > 0 && badge("warn", `${count(troubled)} with a diagnosis`),
    );
    if (!call) {
      update(this.#list);
      return;
    }
    const after = this.#pager.after ?? "";
    const wanted = all.filter((leg) => leg.id > after && this.#isWanted(leg, call));
    wanted.sort((one, other) => (one.id < other.id ? -1 : 1));
    const page = wanted.slice(0, PAGE_SIZE);
    const next = wanted.length > PAGE_SIZE ? page.at(-1)?.id : null;
    update(this.#list, legTable(page, call, this.#orders), this.#pager.controls(next));
  }

  /**
   * @param {Leg} leg
   * @param {Call} call
   */
  #isWanted(leg, call) {
    if (this.#kind.value === "trouble" && !leg.diagnosis) return false;
    if (this.#kind.value === "floor" && !isTalking(leg, call) && !queuePlace(leg, call))
      return false;
    const text = this.#search.value.trim().toLowerCase();
    return [leg.id, leg.user, leg.alias, leg.group].some((n) => n?.toLowerCase().includes(text));
  }
}

/**
 * @param {Leg} leg
 * @param {Call} call
 */
function isTalking(leg, call) {
  return call.status?.talkers.includes(leg.id) ?? false;
}

/**
 * From 1, or 0 if the leg is not in the queue.
 * @param {Leg} leg
 * @param {Call} call
 */
function queuePlace(leg, call) {
  return (call.status?.queue.indexOf(leg.id) ?? -1) + 1;
}

/**
 * @param {Leg[]} legs
 * @param {Call} call
 * @param {Orders | undefined} orders
 */
function legTable(legs, call, orders) {
  return table({
    label: "Legs",
    rows: legs,
    key: (leg) => leg.id,
    empty: call.leg_count > 0 ? "No leg matches." : "The call has no legs.",
    columns: [
      { title: "Leg", cell: (leg) => identity(leg, call) },
      { title: "Addresses", kind: "tight", cell: addresses },
      { title: "Keys", kind: "tight", cell: (leg) => keys(leg, call) },
      { title: "Packets", kind: "number", cell: packets },
      { title: "Loss", kind: "number", cell: loss },
      { title: "Diagnosis", cell: diagnosis },
      orders !== undefined && {
        title: "Actions",
        kind: "number",
        cell: (leg) => actions(leg, call, orders),
      },
    ],
  });
}

/**
 * @param {Leg} leg
 * @param {Call} call
 */
function identity(leg, call) {
  const place = queuePlace(leg, call);
  const roles = [
    leg.srtp && !leg.trunk && "gateway",
    leg.trunk && "trunk",
    leg.controller && "controller",
    leg.multicast && "multicast",
    leg.receive_only && "listens only",
    leg.priority > 0 && `priority ${leg.priority}`,
  ];
  const title = [
    html("strong", {}, name(leg.id)),
    leg.emergency && badge("bad", "emergency"),
    isTalking(leg, call) && badge("good", "talking"),
    place > 0 && badge("warn", `queued ${place}`),
    ...roles.map((role) => role && badge("plain", role)),
  ];
  return lines(
    title,
    leg.user && faint(name(leg.user)),
    leg.alias && faint("as ", name(leg.alias)),
    leg.group && leg.group !== call.group && faint("in ", name(leg.group)),
  );
}

/**
 * @param {string} label
 * @param {string | Node} value
 */
function labelled(label, value) {
  return [html("span", { class: "label" }, label), html("code", {}, value)];
}

/** @param {Leg} leg */
function addresses(leg) {
  const learnt = leg.status?.learnt ?? {};
  const { rtp, floor } = leg;
  return lines(
    rtp && labelled("media", rtp),
    learnt.rtp && labelled("learnt", learnt.rtp),
    floor && labelled("floor", floor),
    learnt.floor && labelled("learnt", learnt.floor),
  );
}

/**
 * @param {Leg} leg
 * @param {Call} call
 */
function keys({ srtp, status, floor, floor_key }, call) {
  /** @param {string | null | undefined} id */
  const link = (id) => id && html("a", { href: address("keys", { search: id }) }, id);
  const missing = status ? "none" : "unknown";
  const own = srtp === "none" ? "in clear" : srtp?.suite;
  const ofMedia = own ?? (call.media === "opaque" ? "end to end" : link(status?.media_key));
  const ofFloor = floor_key === "none" ? "in clear" : link(floor_key ?? status?.floor_key) || own;
  return lines(
    labelled("media", ofMedia || missing),
    floor && labelled("floor", ofFloor || missing),
  );
}

/** @param {Leg} leg */
function packets({ status }) {
  return status && lines(`${count(status.received)} in`, `${count(status.sent)} out`);
}

/**
 * Of the leg's speech, on its way to the relay.
 * @param {Leg} leg
 */
function loss({ status }) {
  const streams = status?.streams ?? [];
  const [latest] = streams.toSorted((one, other) => one.idle_ms - other.idle_ms);
  const lost = streams.reduce((sum, stream) => sum + stream.lost, 0);
  const sent = streams.reduce((sum, stream) => sum + stream.packets, lost);
  if (!latest || sent === 0) return faint("no speech");
  return lines(
    `${((100 * lost) / sent).toFixed(1)} %`,
    faint(`jitter ${latest.jitter_ms.toFixed(0)} ms`),
  );
}

/** @param {Leg} leg */
function diagnosis(leg) {
  const words = leg.diagnosis ?? leg.status_unavailable;
  const drops = dropsInWords(leg.status?.drops ?? {});
  return lines(
    words
      ? html("span", { class: "diagnosis" }, words)
      : faint(leg.status ? "no fault" : "unknown"),
    drops.length > 0 && faint(`dropped: ${drops.join(", ")}`),
  );
}

/**
 * @param {Leg} leg
 * @param {Call} call
 * @param {Orders} orders
 */
function actions(leg, call, orders) {
  const hasFloor = call.floor_control === "server" || call.follow_grants;
  const talks = isTalking(leg, call);
  const who = visible(leg.id);
  const grant = { enabled: !talks && !leg.receive_only, label: `Grant the floor to ${who}` };
  const revoke = { enabled: talks, label: `Revoke the floor of ${who}` };
  return [
    hasFloor && button("Grant", () => orders.grant(leg.id), grant),
    hasFloor && button("Revoke", () => orders.revoke(leg.id), revoke),
    button("End", () => orders.end(leg.id), { dangerous: true, label: `End the leg ${who}` }),
  ];
}

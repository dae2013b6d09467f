// The page that follows all events, the newest first.

import { html, update } from "./dom.js";
import { followEvents, redrawEvery } from "./live.js";
import {
  address,
  badge,
  button,
  callLink,
  choice,
  faint,
  heading,
  name,
  searchField,
  table,
} from "./widgets.js";
import { dateAndTime, eventDetails, isAboutTalk, spaced } from "./words.js";

/** @import { ApiEvent } from "./types.d.ts" */
/** @import { Context, Tone } from "./widgets.js" */

/** @typedef {{ id: string, event: ApiEvent }} Entry */

const SHOWN = 100;
const REDRAW_MS = 500;
const KINDS = {
  "": "All events",
  problems: "Problems",
  floor: "Floor",
  other: "All but the floor",
};
const PROBLEM = /_(problem|overloaded|failed|lost|left|disconnected)$/;

/** @param {Context} context */
export function eventsPage({ api, query, signal }) {
  const list = html("div", { class: "card" });
  const notice = html("div", { role: "status" });
  const search = searchField("Search events", query.get("search"), narrow);
  const kind = choice("Kind of event", KINDS, query.get("kind"), narrow);
  const pause = button("Pause", () => setPaused(!isPaused));
  /** @type {Entry[]} */
  let entries = [];
  let isPaused = false;
  let hasChanged = true;
  let reading = new AbortController();

  /** @param {boolean} paused */
  function setPaused(paused) {
    isPaused = paused;
    update(pause, paused ? "Resume" : "Pause");
  }

  function narrow() {
    history.replaceState(null, "", address("events", { search: search.value, kind: kind.value }));
    setPaused(false);
    read();
  }

  /** Only what matches is kept, so a new search reads the sidecar's history again. */
  function read() {
    reading.abort();
    reading = new AbortController();
    entries = [];
    hasChanged = true;
    const text = search.value.trim().toLowerCase();
    followEvents(api, {
      signal: AbortSignal.any([signal, reading.signal]),
      notice,
      onEvent(event, id) {
        if (!isOfKind(event, kind.value) || !mentions(event, text)) return;
        entries.push({ id, event });
        if (entries.length > SHOWN) entries.shift();
        hasChanged = true;
      },
    });
  }

  read();
  redrawEvery(REDRAW_MS, signal, () => {
    if (isPaused || !hasChanged) return;
    hasChanged = false;
    update(list, eventTable(entries.toReversed()));
  });
  return [html("div", { class: "toolbar" }, heading("Events"), search, kind, pause), notice, list];
}

/**
 * @param {ApiEvent} event
 * @param {string} kind
 */
function isOfKind(event, kind) {
  if (kind === "problems") return PROBLEM.test(event.type);
  return kind === "" || isAboutTalk(event) === (kind === "floor");
}

/**
 * @param {ApiEvent} event
 * @param {string} text In lower case.
 */
function mentions(event, text) {
  if (text === "") return true;
  const details = eventDetails(event).map((detail) => detail.text);
  const shown = [event.type, spaced(event.type), event.call, ...details];
  return shown.some((words) => words?.toLowerCase().includes(text));
}

/**
 * @param {string} type
 * @returns {Tone}
 */
function tone(type) {
  if (PROBLEM.test(type)) return "bad";
  if (/_(denied|revoked|expired|queued)$/.test(type)) return "warn";
  return type === "floor_granted" ? "good" : "plain";
}

/** @param {Entry[]} entries */
function eventTable(entries) {
  return table({
    label: "Events",
    rows: entries,
    key: (entry) => entry.id,
    empty: "No event matches so far.",
    columns: [
      { title: "Time", kind: "tight", cell: ({ event }) => dateAndTime(event.time) },
      {
        title: "Event",
        kind: "tight",
        cell: ({ event }) => badge(tone(event.type), spaced(event.type)),
      },
      { title: "Call", cell: ({ event }) => event.call && callLink(event.call) },
      { title: "Details", cell: ({ event }) => details(event) },
    ],
  });
}

/** @param {ApiEvent} event */
function details(event) {
  return eventDetails(event).map((detail) =>
    html("span", { class: "detail" }, faint(`${detail.name} `), name(detail.text)),
  );
}

// The page that lists calls. The sidecar searches and pages, so the number of calls does not matter.

import { html, update } from "./dom.js";
import { Poller } from "./live.js";
import {
  Pager,
  address,
  badge,
  callLink,
  faint,
  heading,
  lines,
  name,
  searchField,
  table,
} from "./widgets.js";
import { count, dropsInWords, relative } from "./words.js";

/** @import { CallPage, CallSummary } from "./types.d.ts" */
/** @import { Context } from "./widgets.js" */

const PAGE_SIZE = 50;
const TALKERS_SHOWN = 3;

/** @param {Context} context */
export function callsPage({ api, query, signal }) {
  const list = html("div", { class: "card" });
  const pager = new Pager(() => poller.refresh());
  const field = searchField("Search by call, group or user", query.get("search"), () => {
    history.replaceState(null, "", address("calls", { search: field.value }));
    pager.reset();
    poller.refresh();
  });

  /** @returns {Promise<CallPage>} */
  const load = () =>
    api.get(["calls"], { search: field.value.trim(), after: pager.after, limit: `${PAGE_SIZE}` });
  const poller = new Poller(signal, load, ({ calls, next }) => {
    const empty = field.value.trim() ? "No call matches the search." : "There are no calls.";
    update(list, callTable(calls, empty, api.now()), pager.controls(next));
  });
  return [html("div", { class: "toolbar" }, heading("Calls"), field), poller.notice, list];
}

/**
 * @param {CallSummary[]} calls
 * @param {string} empty
 * @param {number} now
 */
function callTable(calls, empty, now) {
  return table({
    label: "Calls",
    rows: calls,
    key: (call) => call.id,
    empty,
    columns: [
      { title: "Call", cell: (call) => callLink(call.id) },
      { title: "Group", cell: (call) => (call.group ? name(call.group) : faint(kind(call))) },
      calls.some((call) => call.node) && { title: "Node", cell: (call) => call.node },
      { title: "Talking", cell: talkers },
      {
        title: "Queued",
        kind: "number",
        cell: ({ status }) => status && count(status.queue.length),
      },
      { title: "Legs", kind: "number", cell: (call) => count(call.leg_count) },
      {
        title: "Packets in",
        kind: "number",
        cell: ({ status }) => status && count(status.received),
      },
      { title: "Dropped", cell: ({ status }) => lines(...dropsInWords(status?.drops ?? {})) },
      {
        title: "Last packet",
        kind: "number",
        cell: ({ last_packet }) => (last_packet ? relative(last_packet, now) : faint("none")),
      },
    ],
  });
}

/** @param {CallSummary} call */
function kind(call) {
  return call.private ? "private call" : "none";
}

/** @param {CallSummary} call */
function talkers({ status }) {
  if (!status) return badge("bad", "no answer from its relay");
  if (status.talkers.length === 0) return faint("nobody");
  const more = status.talkers.length - TALKERS_SHOWN;
  const shown = status.talkers.slice(0, TALKERS_SHOWN).map((leg) => badge("good", name(leg)));
  return [...shown, more > 0 && faint(`and ${count(more)} more`)];
}

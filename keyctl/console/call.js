// The page of one call: its floor, who has talked, and its legs.

import { isRefusal, reason } from "./api.js";
import { html, update, visible } from "./dom.js";
import { LegList } from "./legs.js";
import { Poller, followEvents, redrawEvery } from "./live.js";
import { TalkHistory } from "./talk-history.js";
import { burstTable, timeline } from "./timeline.js";
import { badge, banner, choice, confirmed, facts, faint, heading, name } from "./widgets.js";
import { count, dropsInWords, relative } from "./words.js";

/** @import { Call } from "./types.d.ts" */
/** @import { Context } from "./widgets.js" */
/** @import { Orders } from "./legs.js" */

const REDRAW_MS = 250;
const NAMES_SHOWN = 32;
const FLOOR_CONTROL = { server: "by the relay", external: "by another server", none: "none" };

/** @param {Context} context */
export function callPage({ api, mayWrite, query, signal }) {
  const id = query.get("id") ?? "";
  document.title = `${visible(id)} · mcx console`;
  const summary = html("div");
  const floor = html("div", { class: "floor" });
  const chart = html("div", { class: "column" });
  const bursts = html("div");
  const eventsNotice = html("div", { role: "status" });
  const outcome = html("div", { class: "outcome", role: "status" });
  const talk = new TalkHistory();
  const legs = new LegList(mayWrite ? orders() : undefined);
  const windows = { 1: "Last minute", 5: "Last 5 minutes", 15: "Last 15 minutes" };
  const minutes = choice("Length of the timeline", windows, null, drawHistory);

  const poller = new Poller(signal, load, ({ call, askedAt }) => {
    talk.observe(call, askedAt);
    const gone = banner("warn", "There is no such call. It may have ended.");
    update(summary, call ? describe(call, api.now()) : gone);
    update(floor, call && floorState(call));
    legs.show(call);
    drawHistory();
  });
  followEvents(api, { call: id, signal, notice: eventsNotice, onEvent: (e) => talk.add(e) });
  redrawEvery(REDRAW_MS, signal, drawHistory);

  async function load() {
    const askedAt = api.now();
    try {
      return { askedAt, call: /** @type {Call} */ (await api.get(["calls", id])) };
    } catch (error) {
      if (isRefusal(error, 404)) return { askedAt, call: undefined };
      throw error;
    }
  }

  function drawHistory() {
    const spans = talk.spans();
    update(chart, timeline(spans, api.now(), Number(minutes.value) * 60_000));
    update(bursts, burstTable(spans, api.now()));
  }

  /**
   * Waits for a request of the operator's, and says how it went.
   * @param {Promise<void>} request
   * @param {string} done
   * @param {string} leg
   */
  async function report(request, done, leg) {
    try {
      await request;
      outcome.replaceChildren(banner("good", done, name(leg), "."));
    } catch (error) {
      outcome.replaceChildren(banner("bad", `That failed: ${reason(error)}.`));
    }
    poller.refresh();
  }

  /** @returns {Orders} */
  function orders() {
    /** @param {{ action: string, leg: string }} order */
    const orderFloor = (order) => api.change("POST", ["calls", id, "floor"], order);
    return {
      grant: (leg) => report(orderFloor({ action: "grant", leg }), "Granted the floor to ", leg),
      revoke: (leg) => report(orderFloor({ action: "revoke", leg }), "Revoked the floor of ", leg),
      async end(leg) {
        const warning = "? It will neither hear nor be heard, and its SIP server is not told.";
        if (!(await confirmed(["End the leg ", name(leg), warning], "End leg"))) return;
        legs.focus();
        await report(api.change("DELETE", ["calls", id, "legs", leg]), "Ended the leg ", leg);
      },
    };
  }

  return [
    html("div", { class: "toolbar" }, heading(faint("Call "), name(id))),
    poller.notice,
    eventsNotice,
    summary,
    html(
      "div",
      { class: "beside" },
      html(
        "section",
        { class: "card column" },
        html("div", { class: "toolbar" }, html("h2", {}, "Floor"), minutes),
        floor,
        chart,
      ),
      html(
        "section",
        { class: "card" },
        html("div", { class: "toolbar" }, html("h2", {}, "Latest talk bursts")),
        bursts,
      ),
    ),
    legs.element,
    outcome,
  ];
}

/**
 * @param {Call} call
 * @param {number} now
 */
function describe(call, now) {
  const { status } = call;
  return [
    facts({
      Group: call.group ? name(call.group) : call.private && "none: a private call",
      Codec: call.codec?.split(" ")[1],
      Media: call.media,
      "Floor control": FLOOR_CONTROL[call.floor_control],
      Node: call.node,
      "Relay address": call.rtp,
      Began: call.created && relative(call.created, now),
      Packets: status && `${count(status.received)} in, ${count(status.sent)} out`,
      Dropped: status && (dropsInWords(status.drops).join(", ") || "none"),
    }),
    call.status_unavailable && banner("bad", `No live status: ${call.status_unavailable}.`),
    call.diagnosis && banner("warn", "Diagnosis: ", call.diagnosis),
  ];
}

/** @param {Call} call */
function floorState({ status }) {
  if (!status) return null;
  /**
   * @param {string[]} legs
   * @param {(leg: string, index: number) => Node} draw
   */
  const list = (legs, draw) => [
    ...legs.slice(0, NAMES_SHOWN).map(draw),
    legs.length === 0 && faint("nobody"),
    legs.length > NAMES_SHOWN && faint(`and ${count(legs.length - NAMES_SHOWN)} more`),
  ];
  return facts({
    Talking: list(status.talkers, (leg) => badge("good", name(leg))),
    Queue: list(status.queue, (leg, index) => badge("warn", `${index + 1}. `, name(leg))),
  });
}

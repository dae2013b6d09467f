// Draws who talked when: as a chart with a lane for each leg, and as a table.

import { html, svg } from "./dom.js";
import { badge, faint, name, table } from "./widgets.js";
import { clockTime, counted } from "./words.js";

/** @import { Span } from "./talk-history.js" */

const MAX_LANES = 12;
const BURSTS_SHOWN = 6;
const TICKS = 4;
const LEGEND = {
  talk: "talking",
  emergency: "emergency",
  wait: "queued",
  revoked: "revoked",
  denied: "denied",
};

/**
 * @param {Span} span
 * @param {number} now
 */
function length(span, now) {
  return `${(Math.max(0, (span.end ?? now) - span.start) / 1000).toFixed(1)} s`;
}

/**
 * @param {Span[]} spans
 * @param {number} now
 * @param {number} width The time that the chart covers, in milliseconds.
 */
export function timeline(spans, now, width) {
  const from = now - width;
  const recent = spans.filter((span) => (span.end ?? now) >= from);
  if (recent.length === 0) return html("p", { class: "empty" }, "Nobody has talked in this time.");
  const lanes = Map.groupBy(recent.toReversed(), (span) => span.leg);
  const legs = [...lanes.keys()].slice(0, MAX_LANES).sort();
  /** @param {number} time */
  const percent = (time) => Math.min(100, Math.max(0, (100 * (time - from)) / width));

  const rows = legs.map((leg) => {
    const shapes = lanes.get(leg)?.flatMap((span) => draw(span, now, percent));
    const lane = svg("svg", { "aria-hidden": "true" }, shapes);
    return html("div", { class: "lane", "data-key": leg }, name(leg), lane);
  });
  const ticks = Array.from({ length: TICKS + 1 }, (_, tick) =>
    html("span", {}, tick === TICKS ? "now" : clockTime(from + (width * tick) / TICKS)),
  );
  const legend = Object.entries(LEGEND).map(([kind, text]) => html("span", { class: kind }, text));
  const leftOut = lanes.size - legs.length;
  return html(
    "div",
    {
      class: "timeline column",
      role: "img",
      "aria-label": "Who talked when. The next table lists it.",
    },
    rows,
    html("div", { class: "ticks" }, ticks),
    html("div", { class: "legend" }, legend, leftOut > 0 && `${counted(leftOut, "leg")} not shown`),
  );
}

/**
 * @param {Span} span
 * @param {number} now
 * @param {(time: number) => number} percent A time's place in the lane.
 */
function draw(span, now, percent) {
  const left = percent(span.start);
  const right = percent(span.end ?? now);
  const kind = span.kind === "talk" && span.emergency ? "emergency" : span.kind;
  /** @param {string} meaning */
  const mark = (meaning) =>
    svg(
      "rect",
      { class: meaning, x: `${right}%`, width: 3, height: "100%" },
      svg("title", {}, `${clockTime(span.end ?? now)}: ${span.cause}`),
    );
  if (kind === "denied") return [mark("denied")];
  const height = kind === "wait" ? { y: "35%", height: "30%" } : { y: "12%", height: "76%" };
  const bar = svg(
    "rect",
    { class: kind, x: `${left}%`, width: `${Math.max(right - left, 0.15)}%`, rx: 2, ...height },
    svg("title", {}, `${clockTime(span.start)}: ${LEGEND[kind]} for ${length(span, now)}`),
  );
  return span.cause ? [bar, mark("revoked")] : [bar];
}

/**
 * @param {Span[]} spans
 * @param {number} now
 */
export function burstTable(spans, now) {
  const bursts = spans.filter((span) => span.kind === "talk");
  return table({
    label: "Latest talk bursts",
    rows: bursts.slice(-BURSTS_SHOWN).reverse(),
    key: (burst) => `${burst.start} ${burst.leg}`,
    empty: "None yet.",
    columns: [
      { title: "Began", kind: "tight", cell: (burst) => clockTime(burst.start) },
      {
        title: "Leg",
        cell: (burst) => [name(burst.leg), burst.emergency && badge("bad", "emergency")],
      },
      { title: "Length", kind: "number", cell: (burst) => length(burst, now) },
      { title: "End", cell: ending },
    ],
  });
}

/** @param {Span} burst */
function ending(burst) {
  if (burst.cause) return burst.cause;
  return burst.end === undefined ? badge("good", "talking") : faint(burst.ending ?? "finished");
}

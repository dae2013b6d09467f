// Keeps a page up to date, by asking again and by following events. A hidden tab does neither.

import { reason } from "./api.js";
import { html, update } from "./dom.js";
import { banner } from "./widgets.js";
import { clockTime } from "./words.js";

/** @import { Api } from "./api.js" */
/** @import { ApiEvent } from "./types.d.ts" */

const REFRESH_MS = 1000;
/** After a slow answer the console rests for this many times as long, to spare a busy sidecar. */
const REST_FACTOR = 4;
const MAX_REST_MS = 10_000;
const RECONNECT_MS = 2000;

/** @param {number} milliseconds */
function sleep(milliseconds) {
  return new Promise((resolve) => setTimeout(resolve, milliseconds));
}

async function untilVisible() {
  while (document.hidden) {
    await new Promise((resolve) => {
      document.addEventListener("visibilitychange", resolve, { once: true });
    });
  }
}

/**
 * Loads something again and again, and shows it.
 * @template T
 */
export class Poller {
  /** Says so while what is shown is out of date. */
  notice = html("div", { role: "status" });
  #signal;
  #load;
  #show;
  #round = 0;
  /** @type {number | undefined} */
  #shownAt;

  /**
   * @param {AbortSignal} signal Stops it for good.
   * @param {() => Promise<T>} load
   * @param {(loaded: T) => void} show
   */
  constructor(signal, load, show) {
    this.#signal = signal;
    this.#load = load;
    this.#show = show;
    queueMicrotask(() => this.refresh());
  }

  /** Loads now. The answer to an earlier request, such as an older search, is not shown. */
  async refresh() {
    const round = ++this.#round;
    const isCurrent = () => round === this.#round && !this.#signal.aborted;
    while (isCurrent()) {
      const began = performance.now();
      try {
        const loaded = await this.#load();
        if (!isCurrent()) return;
        this.#show(loaded);
        this.#shownAt = Date.now();
        update(this.notice);
      } catch (error) {
        if (!isCurrent()) return;
        const age = this.#shownAt ? ` What is shown is from ${clockTime(this.#shownAt)}.` : "";
        update(this.notice, banner("bad", `Cannot refresh: ${reason(error)}.${age}`));
      }
      const rest = Math.min(REST_FACTOR * (performance.now() - began), MAX_REST_MS);
      await sleep(Math.max(REFRESH_MS, rest));
      await untilVisible();
    }
  }
}

/**
 * Passes on the events that the sidecar has kept, and then each new one. It reconnects by itself.
 * @param {Api} api
 * @param {object} options
 * @param {string} [options.call] Only this call's.
 * @param {AbortSignal} options.signal Stops it for good.
 * @param {Element} options.notice Says so while no events can be read.
 * @param {(event: ApiEvent, id: string) => void} options.onEvent
 */
export async function followEvents(api, { call, signal, notice, onEvent }) {
  let lastId = "0";
  while (!signal.aborted) {
    // A browser opens only six connections to a host, which hidden tabs would soon use up.
    const connection = new AbortController();
    const ended = AbortSignal.any([signal, connection.signal]);
    document.addEventListener("visibilitychange", () => connection.abort(), { signal: ended });
    try {
      for await (const batch of api.events(call, lastId, ended)) {
        if (ended.aborted) break;
        update(notice);
        for (const { id, event } of batch) {
          lastId = id;
          onEvent(event, id);
        }
      }
    } catch (error) {
      if (!ended.aborted) update(notice, banner("bad", `Cannot read events: ${reason(error)}.`));
    }
    connection.abort();
    await sleep(RECONNECT_MS);
    await untilVisible();
  }
}

/**
 * Calls `draw` at intervals while the tab is visible, until `signal` stops it.
 * @param {number} milliseconds
 * @param {AbortSignal} signal
 * @param {() => void} draw
 */
export function redrawEvery(milliseconds, signal, draw) {
  const timer = setInterval(() => {
    if (!document.hidden) draw();
  }, milliseconds);
  signal.addEventListener("abort", () => clearInterval(timer));
}

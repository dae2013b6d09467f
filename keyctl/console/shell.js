// What surrounds every page: the navigation, the sidecar's health, and the keyboard's shortcuts.

import { callPage } from "./call.js";
import { callsPage } from "./calls.js";
import { html, update } from "./dom.js";
import { eventsPage } from "./events.js";
import { keysPage } from "./keys.js";
import { Poller } from "./live.js";
import { nodesPage } from "./nodes.js";
import { address, badge, banner, button, faint, name } from "./widgets.js";
import { counted } from "./words.js";

/** @import { Api } from "./api.js" */
/** @import { Access, Status } from "./types.d.ts" */

/** The keys 1 to 4 lead to them. */
const TABS = /** @type {const} */ ([
  { path: "calls", title: "Calls", page: callsPage },
  { path: "keys", title: "Keys", page: keysPage },
  { path: "nodes", title: "Nodes", page: nodesPage },
  { path: "events", title: "Events", page: eventsPage },
]);

/**
 * Fills the document with the console, until `signal` fires.
 * @param {object} session
 * @param {Api} session.api
 * @param {Access} session.access
 * @param {AbortSignal} session.signal
 * @param {() => void} session.signOut
 */
export function openShell({ api, access, signal, signOut }) {
  const tabs = html("nav", { "aria-label": "Console" });
  const health = html("div", { class: "health" });
  const alerts = html("div", { class: "alerts", role: "status" });
  const main = html("main");
  const header = html(
    "header",
    {},
    html("span", { class: "brand" }, html("img", { src: "icon.svg", alt: "" }), "mcx console"),
    tabs,
    health,
    access.subject && faint(name(access.subject)),
    !access.write && badge("plain", "read only"),
    button("Sign out", signOut),
  );
  const hints = "Keyboard: / searches, ↑ and ↓ move between rows, 1 to 4 change the page.";
  document.body.replaceChildren(header, alerts, main, html("footer", {}, hints));

  let visit = new AbortController();
  function openPage() {
    visit.abort();
    visit = new AbortController();
    const [, path, query] = /^#\/(\w+)\??(.*)/.exec(location.hash) ?? [];
    const tab = TABS.find((tab) => tab.path === path) ?? TABS[0];
    const links = TABS.map(({ path, title }) =>
      html("a", { href: address(path), "aria-current": path === tab.path && "page" }, title),
    );
    update(tabs, links);
    document.title = `${tab.title} · mcx console`;
    document.querySelector("dialog")?.close();
    const page = path === "call" ? callPage : tab.page;
    const elements = page({
      api,
      mayWrite: access.write,
      query: new URLSearchParams(query),
      signal: AbortSignal.any([signal, visit.signal]),
    });
    main.replaceChildren(...elements);
    main.querySelector("h1")?.focus();
  }
  window.addEventListener("hashchange", openPage, { signal });
  window.addEventListener("keydown", onShortcut, { signal });
  openPage();

  /** @returns {Promise<Status | undefined>} */
  const load = () => api.get(["status"]).catch(() => undefined);
  new Poller(signal, load, (status) => {
    update(health, status ? summary(status) : badge("bad", "no answer from the sidecar"));
    update(alerts, status && troubles(status));
  });
}

/** @param {Status} status */
function summary({ relay, calls }) {
  const total = faint(counted(calls, "call"));
  if (!relay.connected) return [total, badge("bad", "no relay")];
  if (relay.load?.draining) return [total, badge("warn", "relay draining")];
  return [total, badge("good", "relay connected")];
}

/** @param {Status} status */
function troubles({ relay, kms, token, troubles }) {
  return [
    !relay.connected && banner("bad", `The relay is not connected: ${relay.detail}`),
    kms?.failing && banner("warn", `The key management server fails: ${kms.detail}`),
    token?.failing && banner("warn", `The sidecar cannot renew its token: ${token.detail}`),
    ...troubles.map(({ detail, advice }) =>
      banner("warn", html("strong", {}, detail), " ", advice),
    ),
  ];
}

/** @param {KeyboardEvent} event */
function onShortcut(event) {
  const { key, target } = event;
  const isModified = event.ctrlKey || event.metaKey || event.altKey;
  if (isModified || !(target instanceof HTMLElement) || target.closest("dialog, select")) return;
  const tab = TABS[Number(key) - 1];
  if (key === "ArrowDown" || key === "ArrowUp") {
    if (moveToRow(target, key === "ArrowDown" ? 1 : -1)) event.preventDefault();
  } else if (target instanceof HTMLInputElement) {
    if (key === "Escape" && target.value === "") target.blur();
  } else if (key === "/") {
    event.preventDefault();
    document.querySelector("input")?.select();
    document.querySelector("input")?.focus();
  } else if (tab) {
    location.hash = address(tab.path);
  }
}

/**
 * Moves the focus to the like control of the next or the previous row, or else into the first row.
 * @param {HTMLElement} from
 * @param {1 | -1} step
 * @returns {boolean} Whether there was one.
 */
function moveToRow(from, step) {
  /** @type {(within: Element | undefined, selector: string) => HTMLElement[]} */
  const find = (within, selector) =>
    [...(within?.querySelectorAll(selector) ?? [])].filter((found) => found instanceof HTMLElement);
  const rows = find(document.body, "tbody tr:has(a, button)");
  const place = rows.findIndex((row) => row.contains(from));
  const row = rows[place + step];
  const column = find(rows[place], from.tagName).indexOf(from);
  const control = find(row, from.tagName)[column] ?? find(row, "a, button")[0];
  control?.focus();
  return control !== undefined;
}

// The page that lists keys and when they end. The API never gives their secrets.

import { html, update } from "./dom.js";
import { Poller } from "./live.js";
import {
  Pager,
  address,
  badge,
  choice,
  faint,
  heading,
  lines,
  name,
  searchField,
  table,
} from "./widgets.js";
import { dateAndTime, relative } from "./words.js";

/** @import { Api } from "./api.js" */
/** @import { Key, KeyPage } from "./types.d.ts" */
/** @import { Context, Tone } from "./widgets.js" */

const PAGE_SIZE = 50;
/** A key in use that ends sooner than this is marked. */
const SOON_MS = 24 * 3600 * 1000;

/** @type {Record<string, string>} */
const TYPES = {
  gmk: "Group master key",
  csk: "Client-server key",
  pck: "Private call key",
  spk: "Server-to-server key",
  mkfc: "Multicast floor key",
  mscck: "Bearer control key",
  musik: "Multicast signalling key",
};
/** @type {Record<Key["state"], Tone>} */
const STATES = {
  pending: "plain",
  active: "good",
  retiring: "warn",
  expired: "plain",
  revoked: "bad",
};

/** @param {Context} context */
export function keysPage({ api, query, signal }) {
  const list = html("div", { class: "card" });
  const pager = new Pager(() => poller.refresh());
  const search = searchField("A whole key id, user or group", query.get("search"), narrow);
  const type = choice("Type", { "": "All types", ...TYPES }, query.get("type"), narrow);
  const states = Object.fromEntries(Object.keys(STATES).map((state) => [state, state]));
  // A link to one key has to show it in any state.
  const firstState = query.get("state") ?? (query.has("search") ? "all" : "active");
  const state = choice("State", { all: "All states", ...states }, firstState, narrow);

  function narrow() {
    const chosen = { search: search.value, type: type.value, state: state.value };
    history.replaceState(null, "", address("keys", chosen));
    pager.reset();
    poller.refresh();
  }

  const load = () =>
    findKeys(api, search.value.trim(), {
      type: type.value,
      state: state.value === "all" ? undefined : state.value,
      after: pager.after,
    });
  const poller = new Poller(signal, load, ({ keys, next }) => {
    update(list, keyTable(keys, api.now()), pager.controls(next));
  });
  const toolbar = html("div", { class: "toolbar" }, heading("Keys"), search, type, state);
  return [toolbar, poller.notice, list];
}

/**
 * @param {Api} api
 * @param {string} text A key id, a user, a group, or nothing.
 * @param {Record<string, string | undefined>} filter
 * @returns {Promise<KeyPage>}
 */
async function findKeys(api, text, filter) {
  /** @type {(more: Record<string, string | undefined>) => Promise<KeyPage>} */
  const list = (more) => api.get(["keys"], { limit: `${PAGE_SIZE}`, ...filter, ...more });
  if (/^[0-9a-f]{8}$/i.test(text)) {
    // Several users' keys may share an id, and only the list gives them all.
    const id = parseInt(text, 16);
    const after = id > 0 ? (id - 1).toString(16).padStart(8, "0") : undefined;
    const { keys } = await list({ after });
    return { keys: keys.filter((key) => key.key_id === text.toLowerCase()), next: null };
  }
  const ofGroup = await list({ group: text });
  return ofGroup.keys.length > 0 || !text ? ofGroup : list({ user: text });
}

/**
 * @param {Key[]} keys
 * @param {number} now
 */
function keyTable(keys, now) {
  return table({
    label: "Keys",
    rows: keys,
    key: (key) => `${key.key_id} ${key.user}`,
    empty: "No key matches.",
    columns: [
      { title: "Key", kind: "tight", cell: (key) => html("code", {}, key.key_id) },
      { title: "Type", cell: ({ type }) => [TYPES[type], faint(` ${type.toUpperCase()}`)] },
      { title: "Of", cell: owners },
      { title: "State", kind: "tight", cell: (key) => badge(STATES[key.state], key.state) },
      { title: "Origin", kind: "tight", cell: (key) => key.origin.replace("mikey", "MIKEY") },
      { title: "Active from", kind: "tight", cell: (key) => dateAndTime(key.activation) },
      { title: "Ends", kind: "tight", cell: (key) => expiry(key, now) },
    ],
  });
}

/** @param {Key} key */
function owners({ user, groups = [] }) {
  const all = user ? [user, ...groups] : groups;
  return lines(
    ...all.map((search) => html("a", { href: address("calls", { search }) }, name(search))),
  );
}

/**
 * @param {Key} key
 * @param {number} now
 */
function expiry({ until, state }, now) {
  if (!until) return faint("never");
  const isSoon = state === "active" && Date.parse(until) - now < SOON_MS;
  return [
    html("span", {}, dateAndTime(until)),
    badge(isSoon ? "warn" : "plain", relative(until, now)),
  ];
}

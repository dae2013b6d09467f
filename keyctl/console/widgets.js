// The parts that several pages are made of.

import { encodeQuery } from "./api.js";
import { html } from "./dom.js";

/** @import { Api } from "./api.js" */
/** @import { Child } from "./dom.js" */

/** @typedef {"good" | "warn" | "bad" | "plain"} Tone */

/**
 * What a page is given. A page is a function from this to its elements.
 * @typedef {object} Context
 * @property {Api} api
 * @property {boolean} mayWrite
 * @property {URLSearchParams} query That of the page's address.
 * @property {AbortSignal} signal Fires when the operator leaves the page.
 */

/** A search waits for so long after a key, in case another follows. */
const TYPING_MS = 150;

/**
 * The address of a page.
 * @param {string} page
 * @param {Record<string, string | undefined>} query
 */
export function address(page, query = {}) {
  const encoded = encodeQuery(query);
  return encoded ? `#/${page}?${encoded}` : `#/${page}`;
}

/**
 * A name that somebody else chose, isolated so that its direction leaves its neighbours alone.
 * @param {string} text
 */
export function name(text) {
  return html("bdi", {}, text);
}

/** @param {string} id */
export function callLink(id) {
  return html("a", { href: address("call", { id }) }, name(id));
}

/** @param {Child[]} children */
export function faint(...children) {
  return html("span", { class: "faint" }, ...children);
}

/**
 * Each child on a line of its own.
 * @param {Child[]} children
 */
export function lines(...children) {
  return children.filter(Boolean).map((child) => html("div", {}, child));
}

/**
 * @param {Tone} tone
 * @param {Child[]} children
 */
export function badge(tone, ...children) {
  return html("span", { class: `badge ${tone}` }, ...children);
}

/**
 * @param {Tone} tone
 * @param {Child[]} children
 */
export function banner(tone, ...children) {
  return html("p", { class: `banner ${tone}` }, ...children);
}

/**
 * The heading of a page, which gets the focus when the page opens.
 * @param {Child[]} children
 */
export function heading(...children) {
  return html("h1", { tabindex: -1 }, ...children);
}

/**
 * A button that is not `enabled` keeps the focus, where one with `disabled` would lose it.
 * @param {string} text
 * @param {() => void} act
 * @param {{ enabled?: boolean, label?: string, dangerous?: boolean }} options
 */
export function button(text, act, { enabled = true, label, dangerous = false } = {}) {
  const attributes = {
    type: "button",
    class: dangerous && "dangerous",
    "aria-label": label,
    "aria-disabled": !enabled && "true",
    onclick: () => enabled && act(),
  };
  return html("button", attributes, text);
}

/**
 * Values under their labels. Those without a value are left out.
 * @param {Record<string, Child>} values
 */
export function facts(values) {
  const known = Object.entries(values).filter(([, value]) => value);
  const items = known.map(([label, value]) =>
    html("div", { "data-key": label }, html("dt", {}, label), html("dd", {}, value)),
  );
  return html("dl", { class: "facts" }, items);
}

/**
 * @template Row
 * @typedef {object} Column
 * @property {string} title
 * @property {(row: Row) => Child} cell
 * @property {"number" | "tight"} [kind] Neither is broken over lines, and a number stands right.
 */

/**
 * @template Row
 * @param {object} options
 * @param {string} options.label
 * @param {(Column<Row> | false)[]} options.columns
 * @param {Row[]} options.rows
 * @param {(row: Row) => string} options.key What tells a row from the others.
 * @param {string} options.empty What to say if there are no rows.
 */
export function table({ label, columns, rows, key, empty }) {
  if (rows.length === 0) return html("p", { class: "empty" }, empty);
  const shown = columns.filter((column) => column !== false);
  const titles = shown.map(({ title, kind }) => html("th", { scope: "col", class: kind }, title));
  const body = rows.map((row) => {
    const cells = shown.map(({ cell, kind }) => html("td", { class: kind }, cell(row)));
    return html("tr", { "data-key": key(row) }, cells);
  });
  const parts = [html("thead", {}, html("tr", {}, titles)), html("tbody", {}, body)];
  return html("div", { class: "scroller" }, html("table", { "aria-label": label }, parts));
}

/**
 * A field that narrows a list as one types.
 * @param {string} label
 * @param {string | null} value
 * @param {() => void} onChange
 */
export function searchField(label, value, onChange) {
  let timer = 0;
  const field = html("input", {
    type: "search",
    "aria-label": label,
    placeholder: label,
    value: value ?? "",
    spellcheck: "false",
    oninput: () => {
      clearTimeout(timer);
      timer = setTimeout(() => field.isConnected && onChange(), TYPING_MS);
    },
  });
  return field;
}

/**
 * A drop-down list.
 * @param {string} label
 * @param {Record<string, string>} options The text of each value.
 * @param {string | null} chosen
 * @param {() => void} onChange
 */
export function choice(label, options, chosen, onChange) {
  const items = Object.entries(options).map(([value, text]) =>
    html("option", { value, selected: value === chosen }, text),
  );
  return html("select", { "aria-label": label, oninput: onChange }, items);
}

/**
 * Asks before something that cannot be undone. Cancel has the focus, and Escape means it too.
 * @param {Child} question
 * @param {string} verb
 * @returns {Promise<boolean>}
 */
export function confirmed(question, verb) {
  const dialog = html(
    "dialog",
    { "aria-labelledby": "question" },
    html("p", { id: "question" }, question),
    html(
      "div",
      { class: "buttons" },
      button("Cancel", () => dialog.close()),
      button(verb, () => dialog.close("yes"), { dangerous: true }),
    ),
  );
  document.body.append(dialog);
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.onclose = () => {
      dialog.remove();
      resolve(dialog.returnValue === "yes");
    };
  });
}

/** The way through a list that comes a page at a time. */
export class Pager {
  /** @type {string[]} The `after` of each page that led here. */
  #trail = [];
  #onTurn;

  /** @param {() => void} onTurn */
  constructor(onTurn) {
    this.#onTurn = onTurn;
  }

  /** The id after which the present page begins. */
  get after() {
    return this.#trail.at(-1);
  }

  reset() {
    this.#trail = [];
  }

  /** @param {string | null | undefined} next The id after which the next page begins. */
  controls(next) {
    const trail = this.#trail;
    if (trail.length === 0 && !next) return null;
    /** @param {string[]} to */
    const turn = (to) => {
      this.#trail = to;
      this.#onTurn();
    };
    return html(
      "nav",
      { class: "pager", "aria-label": "Pages" },
      button("Previous", () => turn(trail.slice(0, -1)), { enabled: trail.length > 0 }),
      faint(`Page ${trail.length + 1}`),
      button("Next", () => turn([...trail, next ?? ""]), { enabled: Boolean(next) }),
    );
  }
}

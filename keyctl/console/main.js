// The console's start: it asks for a token, and keeps it for as long as the tab is open.

import { Api, reason } from "./api.js";
import { html } from "./dom.js";
import { openShell } from "./shell.js";
import { address, banner, faint } from "./widgets.js";

/** @import { Access } from "./types.d.ts" */

const STORED_TOKEN = "mcx-token";

let session = new AbortController();

/** @param {string} token */
async function signIn(token) {
  if (!/^[ -~]+$/.test(token)) {
    signOut("A token has only ASCII letters, digits and signs.");
    return;
  }
  session.abort();
  session = new AbortController();
  const { signal } = session;
  const api = new Api(token, (detail) => {
    if (!signal.aborted) signOut(`The token is refused: ${detail}.`);
  });
  try {
    /** @type {Access} */
    const access = await api.get(["access"]);
    if (signal.aborted) return;
    sessionStorage.setItem(STORED_TOKEN, token);
    openShell({ api, access, signal, signOut: () => signOut() });
  } catch (error) {
    if (!signal.aborted) signOut(`Cannot sign in: ${reason(error)}.`);
  }
}

/**
 * Forgets the token, and asks for one.
 * @param {string} [why]
 */
function signOut(why) {
  session.abort();
  sessionStorage.removeItem(STORED_TOKEN);
  const field = html("input", {
    id: "token",
    type: "password",
    autocomplete: "current-password",
    required: true,
  });
  const form = html(
    "form",
    {
      class: "card sign-in",
      onsubmit: (event) => {
        event.preventDefault();
        signIn(field.value.trim());
      },
    },
    html("h1", { class: "brand" }, html("img", { src: "icon.svg", alt: "" }), "mcx console"),
    html("div", { role: "alert" }, why && banner("bad", why)),
    html("label", { for: "token" }, "Token"),
    field,
    faint("The content of the sidecar's api.token, or an access token from your OpenID server."),
    html("button", { class: "primary" }, "Sign in"),
  );
  document.title = "Sign in · mcx console";
  document.body.replaceChildren(html("main", {}, form));
  field.focus();
}

/** `mcx demo` prints an address that ends in `#token=…`. A browser sends that part to no server. */
function takeTokenFromAddress() {
  const token = new URLSearchParams(location.hash.slice(1)).get("token");
  if (token !== null) history.replaceState(null, "", address("calls"));
  return token;
}

window.addEventListener("hashchange", () => {
  const token = takeTokenFromAddress();
  if (token) signIn(token);
});

const known = takeTokenFromAddress() ?? sessionStorage.getItem(STORED_TOKEN);
if (known) {
  signIn(known);
} else {
  signOut();
}

// The sidecar's public API, with the operator's token.

/** @import { ApiEvent } from "./types.d.ts" */

const TIMEOUT_MS = 15_000;
/** The Date header has whole seconds, so a smaller difference of the clocks cannot be measured. */
const MIN_SKEW_MS = 2000;

/** A request that the sidecar has refused. */
export class Refusal extends Error {
  /**
   * @param {number} status
   * @param {string} detail
   */
  constructor(status, detail) {
    super(detail);
    this.status = status;
  }
}

/**
 * @param {unknown} error
 * @param {number} status
 */
export function isRefusal(error, status) {
  return error instanceof Refusal && error.status === status;
}

/**
 * Why a request failed, in words.
 * @param {unknown} error
 */
export function reason(error) {
  return error instanceof Error ? error.message : String(error);
}

/** A client of the API. A path is a list of the segments below `/v1`, which may hold any text. */
export class Api {
  #token;
  #onTokenRefused;
  #skew = 0;

  /**
   * @param {string} token
   * @param {(detail: string) => void} onTokenRefused
   */
  constructor(token, onTokenRefused) {
    this.#token = token;
    this.#onTokenRefused = onTokenRefused;
  }

  /** The sidecar's time, in milliseconds since 1970. The browser's clock may be wrong. */
  now() {
    return Date.now() + this.#skew;
  }

  /**
   * @template T
   * @param {string[]} path
   * @param {Record<string, string | undefined>} query Empty values are left out.
   * @returns {Promise<T>}
   */
  async get(path, query = {}) {
    return (await this.#send(path, query, {})).json();
  }

  /**
   * @param {"POST" | "DELETE"} method
   * @param {string[]} path
   * @param {object} [body]
   */
  async change(method, path, body) {
    await this.#send(path, {}, { method, body: body && JSON.stringify(body) });
  }

  /**
   * The events after `lastId`, until the connection ends. EventSource cannot send a token.
   * @param {string | undefined} call Only this call's.
   * @param {string} lastId
   * @param {AbortSignal} signal
   * @returns {AsyncGenerator<{ id: string, event: ApiEvent }[]>} First an empty batch.
   */
  async *events(call, lastId, signal) {
    const headers = { "Last-Event-ID": lastId };
    const { body } = await this.#send(["events"], { call }, { headers, signal });
    if (!body) return;
    yield [];
    const reader = body.pipeThrough(new TextDecoderStream()).getReader();
    let unfinished = "";
    for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
      const frames = (unfinished + chunk.value).split("\n\n");
      unfinished = frames.pop() ?? "";
      yield frames.flatMap((frame) => {
        const lines = frame.split("\n");
        const id = lines.find((line) => line.startsWith("id: "))?.slice("id: ".length);
        const data = lines.find((line) => line.startsWith("data: "))?.slice("data: ".length);
        return id && data ? [{ id, event: JSON.parse(data) }] : [];
      });
    }
  }

  /**
   * @param {string[]} path
   * @param {Record<string, string | undefined>} query
   * @param {RequestInit} options
   */
  async #send(path, query, options) {
    // Relative, so that a proxy may serve the sidecar under a prefix.
    const url = new URL(`../v1/${path.map(encodeURIComponent).join("/")}`, location.href);
    url.search = encodeQuery(query);
    const asked = Date.now();
    const response = await fetch(url, {
      signal: AbortSignal.timeout(TIMEOUT_MS),
      ...options,
      headers: { ...options.headers, Authorization: `Bearer ${this.#token}` },
      cache: "no-store",
      redirect: "error",
    }).catch((cause) => {
      throw new Error("the sidecar does not answer", { cause });
    });
    this.#noteClock(asked, response);
    if (response.ok) return response;
    const problem = await response.json().catch(() => ({}));
    const detail = String(problem.detail ?? `the answer has status ${response.status}`);
    if (response.status === 401) this.#onTokenRefused(detail);
    throw new Refusal(response.status, detail);
  }

  /**
   * @param {number} asked
   * @param {Response} response
   */
  #noteClock(asked, response) {
    const skew = Date.parse(response.headers.get("Date") ?? "") + 500 - Date.now();
    const wasPrompt = Date.now() - asked < 500;
    if (wasPrompt && Math.abs(skew - this.#skew) > MIN_SKEW_MS) this.#skew = skew;
  }
}

/**
 * A query string, without the empty values.
 * @param {Record<string, string | undefined>} query
 */
export function encodeQuery(query) {
  const pairs = Object.entries(query).flatMap(([name, value]) =>
    value ? `${name}=${encodeURIComponent(value.toWellFormed())}` : [],
  );
  return pairs.join("&");
}

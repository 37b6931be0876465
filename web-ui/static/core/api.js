// Calls to the public API, with the admin token if there is one.

import { set } from "./redraw.js";

const TOKEN = "slotwise-token";
const READ_TIMEOUT_MS = 10_000;

export const session = { locked: false };

export const hasToken = () => sessionStorage.getItem(TOKEN) !== null;

/**
 * Kept for this tab only.
 * @param {string | null} token
 */
export function setToken(token) {
  if (token === null) sessionStorage.removeItem(TOKEN);
  else sessionStorage.setItem(TOKEN, token);
}

/**
 * Rejects with an error whose message is fit to show.
 * @param {string} method
 * @param {string} path Under `/api/v1`.
 * @param {object} [body]
 * @returns {Promise<any>}
 */
export async function call(method, path, body) {
  const token = sessionStorage.getItem(TOKEN);
  const headers = new Headers(body && { "content-type": "application/json" });
  // A header is bytes, and the server compares them with the token's UTF-8.
  const bytes = new TextEncoder().encode(token ?? "");
  if (token !== null) headers.set("authorization", `Bearer ${String.fromCharCode(...bytes)}`);
  const signal = method === "GET" ? AbortSignal.timeout(READ_TIMEOUT_MS) : undefined;

  const request = { method, headers, signal, body: JSON.stringify(body) };
  const response = await fetch(`api/v1${path}`, request).catch((cause) => {
    throw new Error("The control plane does not answer.", { cause });
  });
  if (response.status === 401) set(session, { locked: true });
  if (response.ok) return response.status === 204 ? null : response.json();
  const problem = await response.json().catch(() => ({}));
  throw new Error(problem.detail ?? `The control plane answered with status ${response.status}.`);
}

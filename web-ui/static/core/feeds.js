// Live data. A feed is fetched, and kept fresh, for as long as the page being drawn reads it.

import { call, session } from "./api.js";
import { redraw } from "./redraw.js";

/**
 * `data` is the last good answer. It stays while a newer request is `pending` or has failed.
 * @template T
 * @typedef {{data?: T, error?: string, pending: boolean, receivedAt: number}} Reading
 */

/** @type {Set<Feed<any>>} */
const wanted = new Set();

/** @template T */
export class Feed {
  /** @type {Reading<T>} */
  #reading = { pending: true, receivedAt: 0 };
  /** @type {[string, object | undefined]} */
  #request = ["", undefined];
  #askedAt = -Infinity;
  #busy = false;
  #everyMs;

  /** @param {number} everyMs `Infinity` fetches only when the request changes. */
  constructor(everyMs) {
    this.#everyMs = everyMs;
  }

  /**
   * @param {string} path
   * @param {object} [body] Makes it a POST.
   * @returns {Reading<T>}
   */
  read(path, body) {
    if (JSON.stringify([path, body]) !== JSON.stringify(this.#request)) {
      this.#request = [path, body];
      this.#reading = { ...this.#reading, error: undefined, pending: true };
      this.expire();
    }
    wanted.add(this);
    return this.#reading;
  }

  expire() {
    this.#askedAt = -Infinity;
  }

  async fetchIfDue() {
    if (this.#busy || performance.now() - this.#askedAt < this.#everyMs) return;
    const request = this.#request;
    this.#busy = true;
    this.#askedAt = performance.now();
    try {
      const data = await call(request[1] ? "POST" : "GET", ...request);
      this.#reading = { data, pending: request !== this.#request, receivedAt: Date.now() };
    } catch (error) {
      const message = /** @type {Error} */ (error).message;
      if (request === this.#request) {
        this.#reading = { ...this.#reading, error: message, pending: false };
      }
    }
    this.#busy = false;
    redraw();
  }
}

/**
 * Draws the page, and fetches what it turns out to need.
 * @param {() => void} draw
 */
export function withFeeds(draw) {
  wanted.clear();
  draw();
  poll();
}

export function poll() {
  if (!document.hidden && !session.locked) wanted.forEach((feed) => feed.fetchIfDue());
}

/** After a change, so that its effect shows at once. */
export function refresh() {
  wanted.forEach((feed) => feed.expire());
  redraw();
}

// A change that the operator asks for: one at a time, with its refusal kept for showing.

import { refresh } from "./feeds.js";
import { set } from "./redraw.js";

export class Action {
  busy = false;
  error = "";

  /** @param {() => Promise<unknown>} work */
  async run(work) {
    if (this.busy) return;
    /** @type {Action} */
    const state = this;
    set(state, { busy: true, error: "" });
    await work().catch((/** @type {Error} */ error) => set(state, { error: error.message }));
    set(state, { busy: false });
    refresh();
  }

  /**
   * A form's `onsubmit`.
   * @param {(fields: Record<string, string>, form: HTMLFormElement) => Promise<unknown>} work
   */
  submit(work) {
    return (/** @type {SubmitEvent} */ event) => {
      event.preventDefault();
      const form = /** @type {HTMLFormElement} */ (event.target);
      const entries = [...new FormData(form)].map(([name, value]) => [name, String(value).trim()]);
      this.run(() => work(Object.fromEntries(entries), form));
    };
  }
}

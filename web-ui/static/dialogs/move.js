// Asks before moving a range of slots.

import { Action } from "../core/action.js";
import { call } from "../core/api.js";
import { h } from "../core/dom.js";
import { evictionCheckbox, field, throttleInput, throttleOf } from "../widgets/controls.js";
import { closeDialog, footer, openDialog } from "./dialog.js";

/**
 * @param {[number, number]} range
 * @param {string} to
 * @param {string} summary What would move.
 */
export function openMove(range, to, summary) {
  const action = new Action();
  const onsubmit = action.submit(async (fields) => {
    await call("POST", "/migrations", {
      slots: [range],
      to,
      max_keys_per_sec: throttleOf(fields),
      allow_eviction: "evict" in fields,
    });
    closeDialog();
  });
  const body = () =>
    h(
      "form",
      { onsubmit },
      h("p", {}, `This moves ${summary}. Clients are served throughout.`),
      field("Throttle (keys/s)", throttleInput()),
      evictionCheckbox(action.error),
      footer(action, "Move slots"),
    );
  const slots = range[0] === range[1] ? `slot ${range[0]}` : `slots ${range[0]}–${range[1]}`;
  openDialog({ title: `Move ${slots} to ${to}?`, body });
}

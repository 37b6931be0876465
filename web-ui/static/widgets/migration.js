// An unfinished migration, with its progress and controls.

import { Action } from "../core/action.js";
import { call } from "../core/api.js";
import { h } from "../core/dom.js";
import { bytes, count, duration, percent, sentence, short } from "../core/format.js";
import { confirm } from "../dialogs/dialog.js";
import { button, field, submitButton, throttleInput, throttleOf } from "./controls.js";
import { failure, notice, status } from "./parts.js";

/** @import { Migration } from "../core/model.js" */
/** @import { Tone } from "./parts.js" */

/** @type {Record<Migration["state"], Tone>} */
const TONES = {
  queued: "info",
  running: "info",
  paused: "warning",
  done: "ok",
  cancelled: "warning",
  failed: "critical",
};

/** @type {Map<number, Action>} */
const actions = new Map();

/** @param {Migration} migration */
export const migrationStatus = ({ state }) => status(TONES[state], sentence(state));

/** @type {(migration: Migration, end: "from" | "to") => string} */
function shardsOf({ moves }, end) {
  const ids = [...new Set(moves.map((move) => move[end]))];
  return ids.length > 3 ? `${ids.length} shards` : ids.join(", ");
}

/** @param {Migration} migration */
export function migrationCard(migration) {
  const { id, state, slots_moved, slots_total } = migration;
  const action = actions.get(id) ?? new Action();
  actions.set(id, action);
  const path = `/migrations/${id}`;
  const verb = state === "paused" ? "resume" : "pause";
  const cancel = () =>
    confirm(
      `Cancel migration ${id}?`,
      "Slots that have been handed over stay with their new shard. Half-made copies are dropped.",
      "Cancel migration",
      () => call("POST", `${path}/cancel`, {}),
    );
  const throttle = action.submit((fields) =>
    call("PATCH", path, { max_keys_per_sec: throttleOf(fields) }),
  );
  const figures = {
    Shards: `${shardsOf(migration, "from")} → ${shardsOf(migration, "to")}`,
    Slots: `${count(slots_moved)} of ${count(slots_total)}`,
    Keys: `${short(migration.keys_moved)} of ${short(migration.keys_total)}`,
    Data: bytes(migration.bytes_moved),
    Rate: `${short(migration.keys_per_sec)} keys/s`,
    "Time left": duration(migration.seconds_left),
  };
  return h(
    "section.card.migration",
    { key: id, "aria-label": `Migration ${id}` },
    h(
      "header",
      {},
      h("h2", {}, `${sentence(migration.reason)} `, h("small", {}, `#${id}`)),
      migrationStatus(migration),
      h(
        "div.tools",
        {},
        button(sentence(verb), () => action.run(() => call("POST", `${path}/${verb}`, {}))),
        button("Cancel…", cancel),
      ),
    ),
    h(
      "div.progress",
      {},
      h("progress", { max: slots_total, value: slots_moved, "aria-label": "Slots moved" }),
      h("strong", {}, percent(slots_moved / slots_total)),
    ),
    h(
      "div.row",
      {},
      h(
        "dl.figures",
        {},
        Object.entries(figures).map(([name, value]) =>
          h("div", {}, h("dt", {}, name), h("dd", {}, value)),
        ),
      ),
      h(
        "form.inline",
        { onsubmit: throttle },
        field("Throttle (keys/s)", throttleInput(migration.max_keys_per_sec)),
        submitButton("Set"),
      ),
    ),
    migration.error && notice("warning", migration.error),
    failure(action.error),
  );
}

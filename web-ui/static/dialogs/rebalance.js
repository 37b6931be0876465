// Shows a plan, before and after, and then asks.

import { Action } from "../core/action.js";
import { call } from "../core/api.js";
import { unfinishedMigrations } from "../core/cluster.js";
import { h } from "../core/dom.js";
import { Feed } from "../core/feeds.js";
import { bytes, count, counted, short } from "../core/format.js";
import { STRATEGIES } from "../core/model.js";
import { set } from "../core/redraw.js";
import {
  checkbox,
  evictionCheckbox,
  field,
  select,
  throttleInput,
  throttleOf,
  valueOf,
} from "../widgets/controls.js";
import { failure, loaded, notice, shardName, table } from "../widgets/parts.js";
import { closeDialog, footer, openDialog } from "./dialog.js";

/** @import { Format } from "../core/format.js" */
/** @import { Holding, Plan, Topology } from "../core/model.js" */

/** @type {[keyof Holding, Format][]} */
const COLUMNS = [
  ["slots", count],
  ["keys", short],
  ["bytes", bytes],
  ["requests_per_sec", short],
];

/** @param {{strategy?: string, vnodes?: number, drain?: string, intro?: string}} [start] */
export function openRebalance({ strategy = "balanced", vnodes, drain, intro } = {}) {
  const goal = { strategy, vnodes, drain: drain ? [drain] : [] };
  /** @type {Feed<Plan>} */
  const feed = new Feed(Infinity);
  const action = new Action();
  let waited = false;

  /** @param {string} id */
  const leaveEmpty = (id) => {
    const others = goal.drain.filter((other) => other !== id);
    const onchange = () => set(goal, { drain: goal.drain.includes(id) ? others : [...others, id] });
    return checkbox(`Leave ${id} empty`, { onchange, checked: goal.drain.includes(id) });
  };

  /** @param {Topology} topology */
  const body = (topology) => {
    // The plan on show stays still, until the migration that it had to wait for has ended.
    const waiting = unfinishedMigrations().length > 0;
    if (waited && !waiting) feed.expire();
    waited = waiting;
    const reading = feed.read("/plans", { ...goal });
    const plan = reading.pending || reading.error ? undefined : reading.data;
    const onsubmit = action.submit(async (fields) => {
      await call("POST", "/rebalance", {
        ...goal,
        epoch: plan?.epoch,
        max_keys_per_sec: throttleOf(fields),
        allow_eviction: "evict" in fields,
      });
      closeDialog();
      location.hash = "#/migrations";
    });
    const onchange = (/** @type {Event} */ event) => set(goal, { strategy: valueOf(event) });
    const emptyShards = topology.shards.filter(
      (shard) => shard.slot_count === 0 && shard.id !== drain,
    );
    return h(
      "form",
      { onsubmit },
      intro && notice("ok", intro),
      h(
        "div.fields",
        {},
        field(
          "Strategy",
          select(Object.keys(STRATEGIES), goal.strategy, { onchange }),
          STRATEGIES[/** @type {keyof typeof STRATEGIES} */ (goal.strategy)],
        ),
        field("Throttle (keys/s)", throttleInput(), "You can change it while the slots move"),
      ),
      emptyShards.length > 0 &&
        h(
          "div.checks",
          {},
          emptyShards.map((shard) => leaveEmpty(shard.id)),
        ),
      reading.error
        ? failure(reading.error)
        : loaded({ ...reading, data: plan }, (shown) => planView(shown, topology)),
      evictionCheckbox(action.error),
      footer(action, drain ? "Start draining" : "Start rebalance", {
        disabled: !plan?.slots_to_move || waiting,
      }),
    );
  };
  openDialog({ title: drain ? `Drain ${drain}` : "Rebalance", wide: true, body });
}

/** @type {(plan: Plan, topology: Topology) => import("../core/dom.js").View} */
function planView(plan, topology) {
  const summary =
    plan.slots_to_move === 0
      ? "Nothing to move: the slots are already where this strategy wants them."
      : `Moves ${counted(plan.slots_to_move, "slot")}, with about ${short(plan.keys_to_move)} keys and ${bytes(plan.bytes_to_move)}.`;
  const tops = COLUMNS.map(([name]) =>
    Math.max(1, ...plan.shards.flatMap((s) => [s.before[name], s.after[name]])),
  );
  const rows = plan.shards.map(({ id, before, after }) => ({
    key: id,
    cells: [
      shardName(topology, id),
      ...COLUMNS.map(([name, format], at) => change(before[name], after[name], tops[at], format)),
    ],
  }));
  return h(
    "div.plan",
    {},
    h("p.summary", {}, summary),
    plan.warnings.map((warning) => notice("warning", warning.message)),
    table(["Shard", "Slots", "Keys", "Data", "Requests/s"], rows),
  );
}

/**
 * @param {number} before
 * @param {number} after
 * @param {number} top
 * @param {Format} format
 */
function change(before, after, top, format) {
  /** @type {(name: string, value: number) => import("../core/dom.js").View} */
  const bar = (name, value) =>
    h("span", { class: name, style: { width: `${(100 * value) / top}%` } });
  return h(
    "span.change",
    {},
    h("span", {}, before !== after && h("span.muted", {}, `${format(before)} → `), format(after)),
    bar("before", before),
    bar("after", after),
  );
}

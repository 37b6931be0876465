// Every strategy tried on this cluster, and the hash ring.

import { owners } from "../core/cluster.js";
import { h } from "../core/dom.js";
import { Feed } from "../core/feeds.js";
import { bytes, count, counted, percent, sentence, times } from "../core/format.js";
import { SLOT_COUNT, STRATEGIES } from "../core/model.js";
import { set } from "../core/redraw.js";
import { openRebalance } from "../dialogs/rebalance.js";
import { button, field, input, segments, valueOf } from "../widgets/controls.js";
import { card, loaded, shardName, table, withBar } from "../widgets/parts.js";
import { ring } from "../widgets/ring.js";

/** @import { Candidate, Comparison, Evenness, Plan, Simulation, Topology } from "../core/model.js" */

const VNODES = [1, 2, 4, 8, 16, 32, 64, 100, 160, 256, 512, 1024];
const HEADINGS = [
  "Strategy",
  "#Slots moved",
  "#Data moved",
  "#Peak slots",
  "#Peak data",
  "#Peak load",
  "#Moved by next shard",
  "#",
];

const state = { vnodes: 160, ring: "ring" };
/** @type {Feed<Comparison>} */
const comparisonFeed = new Feed(15_000);
/** @type {Feed<Simulation>} */
const growthFeed = new Feed(60_000);
/** @type {Feed<Plan>} */
const ringFeed = new Feed(15_000);

/** @param {Topology} topology */
export const strategies = (topology) => [comparisonCard(), ringCard(topology)];

function comparisonCard() {
  const { vnodes } = state;
  const { data: growth, pending } = growthFeed.read("/simulations", { vnodes, sweep: [] });
  /** @param {Evenness} [evenness] */
  const peaks = (evenness) =>
    [evenness?.slots, evenness?.bytes, evenness?.requests].map((spread) => {
      const ratio = spread?.max_over_mean;
      return h("span", { class: ratio && ratio > 1.1 ? "high" : "muted" }, times(ratio));
    });
  /** @param {Candidate} candidate */
  const row = ({ strategy, outcome, error }) => {
    const about = error ?? STRATEGIES[/** @type {keyof typeof STRATEGIES} */ (strategy)];
    const moved = outcome && outcome.slots_to_move / SLOT_COUNT;
    const next = growth?.strategies.find((other) => other.strategy === strategy)?.moved;
    const cells = [
      h("div.prose", {}, h("strong", {}, strategy), h("small", {}, sentence(about))),
      withBar(percent(moved), moved ?? 0),
      bytes(outcome?.bytes_to_move),
      ...peaks(outcome?.after),
      withBar(pending ? "…" : percent(next), next ?? 0),
      button("Plan…", () => openRebalance({ strategy, vnodes }), {
        class: "small",
        disabled: !outcome,
        "aria-label": `Plan ${strategy}`,
      }),
    ];
    return { key: strategy, cells };
  };
  return card(
    "What a rebalance would do",
    null,
    loaded(comparisonFeed.read("/comparisons", { vnodes }), ({ current, strategies }) =>
      table(HEADINGS, [
        {
          key: "now",
          class: "baseline",
          cells: [h("strong", {}, "As it is"), "", "", ...peaks(current), "", ""],
        },
        ...strategies.map(row),
      ]),
    ),
    h(
      "small",
      {},
      "A peak is the fullest shard over its share; 1.00× is even. A hashing strategy moves much the " +
        "first time, since it starts afresh. The last column shows what it would move for one more shard after that" +
        (growth ? `; an even share is ${percent(growth.least_moved)}.` : "."),
    ),
  );
}

/** @param {Topology} topology */
function ringCard(topology) {
  const { vnodes } = state;
  const oninput = (/** @type {Event} */ event) =>
    set(state, { vnodes: VNODES[Number(valueOf(event))] });
  const slider = input({
    type: "range",
    min: 0,
    max: VNODES.length - 1,
    value: VNODES.indexOf(vnodes),
    "aria-valuetext": vnodes,
    oninput,
  });
  const kinds = segments(
    "Kind of ring",
    [
      ["ring", "Plain"],
      ["bounded", "Bounded"],
    ],
    state.ring,
    (ring) => set(state, { ring }),
  );
  return card(
    "The hash ring",
    kinds,
    loaded(ringFeed.read("/plans", { strategy: state.ring, vnodes }), (plan) => {
      const weights = topology.shards.map((shard) => shard.weight);
      const total = weights.reduce((sum, weight) => sum + weight);
      const fills = plan.shards.map(
        (shard, at) => (shard.after.slots / SLOT_COUNT) * (total / (weights[at] ?? total)),
      );
      const deviation = Math.sqrt(
        fills.reduce((sum, fill) => sum + (fill - 1) ** 2, 0) / fills.length,
      );
      const centre = [
        h("strong", {}, `±${percent(deviation)}`),
        h("small", {}, "standard deviation"),
        h("small", {}, counted(total * vnodes, "point")),
      ];
      const shares = plan.shards.map((shard, at) =>
        h(
          "div.row",
          { key: shard.id },
          shardName(topology, shard.id),
          withBar(percent(shard.after.slots / SLOT_COUNT), fills[at] / Math.max(...fills)),
        ),
      );
      return h(
        "div.ring-layout",
        {},
        ring(
          owners(topology, plan.moves),
          topology.shards.map((shard) => shard.id),
          centre,
        ),
        h(
          "div.ring-side",
          {},
          field(
            `Virtual nodes per unit of weight: ${count(vnodes)}`,
            slider,
            "Each point takes the slots before it. More points give more even shares.",
          ),
          h("div.shares", {}, shares),
        ),
      );
    }),
  );
}

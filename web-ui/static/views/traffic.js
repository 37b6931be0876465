// Where the requests go: the heat map and the hot keys.

import { readLoad } from "../core/cluster.js";
import { h } from "../core/dom.js";
import { Feed } from "../core/feeds.js";
import { bytes, percent, short } from "../core/format.js";
import { SLOT_COUNT } from "../core/model.js";
import { set } from "../core/redraw.js";
import { button, segments, windowPicker } from "../widgets/controls.js";
import { heatMap } from "../widgets/heat-map.js";
import { card, empty, loaded, shardName, table, withBar } from "../widgets/parts.js";

/** @import { Heatmap, HotKey, Topology } from "../core/model.js" */

const BANDS = 128;

const state = { measure: "requests", windowSecs: 300, first: 0, length: SLOT_COUNT };
/** @type {Feed<Heatmap>} */
const heatFeed = new Feed(2500);
/** @type {Feed<HotKey[]>} */
const hotFeed = new Feed(2000);

/** @param {Topology} topology */
export const traffic = (topology) => [heatCard(topology), hotKeysCard(topology)];

/** @param {Topology} topology */
function heatCard(topology) {
  const { measure, windowSecs, first, length } = state;
  const area = `first_slot=${first}&last_slot=${first + length - 1}&bands=${BANDS}`;
  const reading = heatFeed.read(
    `/load/heatmap?measure=${measure}&window_secs=${windowSecs}&${area}`,
  );
  /** @param {number} rate */
  const format = (rate) => (measure === "bytes" ? `${bytes(rate)}/s` : `${short(rate)} requests/s`);
  /** @param {number} slot */
  const zoom = (slot) => set(state, { first: slot - (slot % BANDS), length: BANDS });
  const tools = [
    length < SLOT_COUNT &&
      button("Show all slots", () => set(state, { first: 0, length: SLOT_COUNT })),
    segments(
      "Measure",
      [
        ["requests", "Requests"],
        ["bytes", "Bytes"],
      ],
      measure,
      (measure) => set(state, { measure }),
    ),
    windowPicker(windowSecs, (windowSecs) => set(state, { windowSecs })),
  ];
  return card(
    "Slots over time",
    tools,
    loaded(reading, (heat) =>
      heat.columns.length === 0
        ? empty("Nothing recorded yet", `A column appears every ${heat.step_secs} seconds.`)
        : heatMap(heat, topology, format, zoom),
    ),
    h(
      "small",
      {},
      length < SLOT_COUNT
        ? "Each row is one slot."
        : `Each row shows the busiest of ${SLOT_COUNT / BANDS} slots, so one hot slot stands out. Click a row to see them all.`,
    ),
  );
}

/** @param {Topology} topology */
function hotKeysCard(topology) {
  const load = readLoad().data;
  const total = load?.total.requests_per_sec ?? 0;
  const copies = load?.copy_hits_per_sec
    ? `${short(load.copy_hits_per_sec)} reads/s answered from routers' copies`
    : null;
  /** @type {(hot: HotKey, at: number, all: HotKey[]) => {key: number, cells: import("../core/dom.js").Child[]}} */
  const row = (hot, at, all) => ({
    key: at,
    cells: [
      [h("code.key", {}, hot.key), hot.db > 0 && h("span.tag", {}, `db ${hot.db}`)],
      withBar(short(hot.ops_per_sec), hot.ops_per_sec / all[0].ops_per_sec),
      percent(total > 0 ? Math.min(1, hot.ops_per_sec / total) : null),
      hot.slot,
      shardName(topology, hot.shard),
    ],
  });
  return card(
    "Hot keys",
    h("small", {}, copies),
    loaded(hotFeed.read("/hot-keys?limit=15"), (keys) =>
      keys.length === 0
        ? empty(
            "No hot keys",
            "A key shows here within seconds of taking a noticeable part of the traffic.",
          )
        : table(["Key", "#Requests/s", "#Of all requests", "#Slot", "Shard"], keys.map(row)),
    ),
  );
}

// The first page: health, charts, shards and routers.

import { unfinishedMigrations } from "../core/cluster.js";
import { h } from "../core/dom.js";
import { Feed } from "../core/feeds.js";
import { bytes, micros, percent, short } from "../core/format.js";
import { set } from "../core/redraw.js";
import { chart } from "../widgets/chart.js";
import { windowPicker } from "../widgets/controls.js";
import { migrationCard } from "../widgets/migration.js";
import { loaded } from "../widgets/parts.js";
import { health } from "./health.js";
import { routersCard, shardsCard } from "./servers.js";

/** @import { Point, Topology } from "../core/model.js" */

/** @type {import("../widgets/chart.js").Chart[]} */
const CHARTS = [
  {
    title: "Requests",
    format: short,
    lines: [
      { label: "per second", value: (point) => point.requests_per_sec },
      { label: "errors", value: (point) => point.errors_per_sec },
    ],
  },
  {
    title: "Latency",
    format: micros,
    lines: [
      { label: "median", value: (point) => point.latency_p50_us },
      { label: "p99", value: (point) => point.latency_p99_us },
    ],
  },
  {
    title: "Memory",
    format: bytes,
    lines: [{ label: "on primaries", value: (point) => point.used_memory_bytes }],
    note: (point) => `${short(point.keys)} keys`,
  },
  {
    title: "Hit ratio",
    format: percent,
    top: 1,
    lines: [{ label: "of reads", value: (point) => point.hit_ratio }],
  },
];

const state = { windowSecs: 300 };
/** @type {Feed<Point[]>} */
const history = new Feed(2000);

/** @param {Topology} topology */
export function overview(topology) {
  const { windowSecs } = state;
  return [
    health(topology),
    h("div.stack", {}, unfinishedMigrations().map(migrationCard)),
    h(
      "div.row",
      {},
      h("h2", {}, "Activity"),
      windowPicker(windowSecs, (windowSecs) => set(state, { windowSecs })),
    ),
    loaded(history.read(`/load/history?window_secs=${windowSecs}`), (points) =>
      h(
        "div.charts",
        {},
        CHARTS.map((one) => chart(one, points, windowSecs)),
      ),
    ),
    shardsCard(topology),
    routersCard(topology),
  ];
}

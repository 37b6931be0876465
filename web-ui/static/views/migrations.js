// Migrations under way, and those that have ended.

import { unfinishedMigrations } from "../core/cluster.js";
import { h } from "../core/dom.js";
import { Feed } from "../core/feeds.js";
import { bytes, count, duration, moment, sentence } from "../core/format.js";
import { set } from "../core/redraw.js";
import { pager } from "../widgets/controls.js";
import { migrationCard, migrationStatus } from "../widgets/migration.js";
import { card, empty, loaded, table } from "../widgets/parts.js";

/** @import { Migration } from "../core/model.js" */

const PAGE = 20;
const HEADINGS = [
  "#No.",
  "Migration",
  "Status",
  "#Slots",
  "#Keys",
  "#Data",
  "#Longest hold",
  "#Took",
  "Created",
];

/** @type {{trail: number[]}} */
const state = { trail: [] };
/** @type {Feed<Migration[]>} */
const feed = new Feed(2000);

export function migrations() {
  const before = state.trail.length > 0 ? `&before=${state.trail.at(-1)}` : "";
  return [
    h("div.stack", {}, unfinishedMigrations().map(migrationCard)),
    card(
      "History",
      null,
      loaded(feed.read(`/migrations?limit=${PAGE + 1}${before}`), (page) => {
        const ended = page.slice(0, PAGE).filter((migration) => migration.finished_at_ms !== null);
        return [
          ended.length === 0
            ? empty(
                "No migration has ended yet",
                "A rebalance, a drain or a move of slots starts one.",
              )
            : table(HEADINGS, ended.map(row)),
          pager(state.trail, page.length > PAGE ? page[PAGE - 1].id : null, (trail) =>
            set(state, { trail }),
          ),
        ];
      }),
    ),
  ];
}

/** @param {Migration} migration */
function row(migration) {
  const { id, slots_moved, slots_total, started_at_ms, finished_at_ms, error } = migration;
  const cells = [
    id,
    h("div.prose", {}, sentence(migration.reason), error && h("small", {}, sentence(error))),
    migrationStatus(migration),
    slots_moved === slots_total
      ? count(slots_total)
      : `${count(slots_moved)} of ${count(slots_total)}`,
    count(migration.keys_moved),
    bytes(migration.bytes_moved),
    `${count(migration.longest_hold_ms)} ms`,
    duration(started_at_ms && finished_at_ms && (finished_at_ms - started_at_ms) / 1000),
    moment(migration.created_at_ms),
  ];
  return { key: id, cells };
}

// The cluster's health in one line, and its alerts.

import { isStale, readAlerts, readLoad, unfinishedMigrations } from "../core/cluster.js";
import { h } from "../core/dom.js";
import { clock, counted, short } from "../core/format.js";
import { openRebalance } from "../dialogs/rebalance.js";
import { button } from "../widgets/controls.js";
import { icon } from "../widgets/icons.js";
import { notice } from "../widgets/parts.js";

/** @import { Alert, Topology } from "../core/model.js" */
/** @import { Tone } from "../widgets/parts.js" */

const SHOWN_ALERTS = 4;

/**
 * @param {Topology} topology
 * @returns {[Tone, string]}
 */
export function verdict({ shards }) {
  if (isStale()) return ["warning", "Health unknown"];
  const alerts = readAlerts().data;
  const down = shards.filter((shard) => !shard.up && shard.slot_count > 0).length;
  if (down > 0) return ["critical", `${counted(down, "shard")} down`];
  if (!alerts) return ["info", "Checking"];
  if (alerts.some((alert) => alert.severity === "critical"))
    return ["critical", "Requests are failing"];
  return alerts.length > 0
    ? ["warning", `Serving, with ${counted(alerts.length, "warning")}`]
    : ["ok", "Healthy"];
}

/** @param {Topology} topology */
export function health(topology) {
  const { shards, routers } = topology;
  const [tone, words] = verdict(topology);
  /** @type {(all: {up: boolean}[], noun: string) => string} */
  const up = (all, noun) =>
    `${all.filter((one) => one.up).length} of ${counted(all.length, noun)} up`;
  const keys = shards.reduce((sum, shard) => sum + shard.keys, 0);
  const rate = readLoad().data?.total.requests_per_sec;
  const facts = [
    up(shards, "shard"),
    up(routers, "router"),
    `${short(keys)} keys`,
    `${short(rate)} requests/s`,
  ];

  const alerts = (readAlerts().data ?? []).map(alertView);
  const more = alerts.slice(SHOWN_ALERTS);
  return h(
    "section.card.health",
    { class: tone, "aria-label": "Health" },
    h(
      "p.verdict",
      {},
      icon(tone),
      h("strong", { role: "status" }, words),
      h(
        "span.facts",
        {},
        facts.map((fact) => h("span", {}, fact)),
      ),
    ),
    h("div.alerts", {}, alerts.slice(0, SHOWN_ALERTS)),
    more.length > 0 &&
      h("details", {}, h("summary", {}, `${more.length} more`), h("div.alerts", {}, more)),
    idleNotice(topology),
  );
}

/** @param {Topology} topology */
function idleNotice({ shards }) {
  const idle = shards.filter((shard) => shard.slot_count === 0 && shard.up);
  if (idle.length === 0 || unfinishedMigrations().length > 0) return null;
  const text =
    idle.length === 1
      ? `Shard ${idle[0].id} has no slots. Rebalance to fill it, or remove it.`
      : `${idle.length} shards have no slots. Rebalance to fill them, or remove them.`;
  return notice(
    "info",
    text,
    button("See a plan", () => openRebalance(), { class: "small" }),
  );
}

/** @param {Alert} alert */
function alertView({ kind, severity, subject, message, since_ms }) {
  const strategy = subject === "data" && kind === "imbalance" ? "memory" : "load";
  const curable = kind === "imbalance" || kind === "hotspot";
  return notice(
    severity,
    message,
    h("small", {}, `since ${clock(since_ms)}`),
    curable && button("See a plan", () => openRebalance({ strategy }), { class: "small" }),
  );
}

// The cluster's settings, one form for each group.

import { Action } from "../core/action.js";
import { call } from "../core/api.js";
import { h } from "../core/dom.js";
import { Feed } from "../core/feeds.js";
import { set } from "../core/redraw.js";
import { checkbox, field, input, select, submitButton } from "../widgets/controls.js";
import { card, failure, loaded, status } from "../widgets/parts.js";

/**
 * A field is a setting's name, its label, and its choices if it has any.
 * @typedef {{title: string, about: string, under?: string, fields: [string, string, string[]?][]}} Group
 * @type {Group[]}
 */
const GROUPS = [
  {
    title: "Automatic rebalancing",
    about: "Evens out the shards when an imbalance lasts. A shard with no slots is left empty.",
    under: "auto_rebalance",
    fields: [
      ["enabled", "Rebalance automatically"],
      ["strategy", "Even out", ["load", "memory"]],
      ["max_keys_per_sec", "Throttle (keys/s)"],
      ["after_secs", "After an imbalance of (s)"],
      ["cooldown_secs", "Cool-down (s)"],
    ],
  },
  {
    title: "Alerts",
    about: "A hotspot is measured against the other shards. Imbalance and the drop are fractions.",
    under: "alerts",
    fields: [
      ["hotspot_ratio", "Hotspot ratio"],
      ["imbalance", "Imbalance"],
      ["hit_ratio_drop", "Drop in hit ratio"],
      ["min_requests_per_sec", "Ignore below (requests/s)"],
    ],
  },
  {
    title: "Hot keys and sampling",
    about: "With copies, a client always reads its own writes, but may briefly miss another's.",
    fields: [
      ["hot_key_copies", "Answer reads of the hottest keys from the routers' copies"],
      ["sample_keys_per_sec", "Keys sampled per second and shard"],
    ],
  },
  {
    title: "Replication",
    about: "Counts of copies include the primary.",
    fields: [
      ["replication_factor", "Copies wanted"],
      ["write_quorum", "Write quorum"],
      ["replica_reads", "Reads from replicas", ["off", "readonly", "all"]],
      ["max_replica_lag_ms", "Greatest lag for reads (ms)"],
    ],
  },
];

const forms = GROUPS.map((group) => ({ group, action: new Action(), saved: false }));
/** @type {Feed<Record<string, any>>} */
const feed = new Feed(5000);

export function settings() {
  return loaded(feed.read("/settings"), (all) =>
    h(
      "div.columns",
      {},
      forms.map((form) => groupCard(form, all)),
    ),
  );
}

/**
 * @param {(typeof forms)[number]} form
 * @param {Record<string, any>} all
 */
function groupCard(form, all) {
  const { title, about, under, fields } = form.group;
  const values = under ? all[under] : all;
  const onsubmit = form.action.submit(async (typed) => {
    /** @param {string} name */
    const read = (name) => {
      if (typeof values[name] === "boolean") return name in typed;
      return typeof values[name] === "number" ? Number(typed[name]) : typed[name];
    };
    const changes = Object.fromEntries(fields.map(([name]) => [name, read(name)]));
    await call("PATCH", "/settings", under ? { [under]: changes } : changes);
    set(form, { saved: true });
  });
  const controls = fields.map(([name, label, choices]) => {
    const value = values[name];
    if (typeof value === "boolean") return checkbox(label, { name, checked: value });
    return field(
      label,
      choices
        ? select(choices, value, { name })
        : input({ name, value, type: "number", step: "any", required: true }),
    );
  });
  return card(
    title,
    null,
    h("small", {}, about),
    h(
      "form",
      { onsubmit, oninput: () => set(form, { saved: false }) },
      h("div.fields.pairs", {}, controls),
      failure(form.action.error),
      h(
        "div.buttons",
        {},
        submitButton("Save"),
        h("span", { role: "status" }, form.saved && status("ok", "Saved")),
      ),
    ),
  );
}

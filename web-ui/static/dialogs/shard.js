// Everything that can be done to one shard.

import { Action } from "../core/action.js";
import { call } from "../core/api.js";
import { h } from "../core/dom.js";
import { counted } from "../core/format.js";
import { button, field, input, submitButton } from "../widgets/controls.js";
import { empty, failure } from "../widgets/parts.js";
import { replicaStatus } from "../widgets/replica.js";
import { confirm, openDialog } from "./dialog.js";
import { openRebalance } from "./rebalance.js";

/** @import { Replica, Shard, Topology } from "../core/model.js" */

/** @param {string} id */
export function openShard(id) {
  const action = new Action();
  /** @param {Topology} topology */
  const body = (topology) => {
    const shard = topology.shards.find((other) => other.id === id);
    if (!shard) return empty("This shard has been removed");
    return h(
      "div.sections",
      {},
      h(
        "p.muted",
        {},
        `${shard.primary} · ${counted(shard.slot_count, "slot")} · ${counted(shard.keys, "key")}`,
      ),
      weight(shard, action),
      replicas(shard, action),
      retire(shard),
      failure(action.error),
    );
  };
  openDialog({ title: `Shard ${id}`, body });
}

/** @type {(shard: Shard, action: Action) => import("../core/dom.js").View} */
function weight({ id, weight }, action) {
  const onsubmit = action.submit(async (fields) => {
    await call("PATCH", `/shards/${id}`, { weight: Number(fields.weight) });
    openRebalance({
      intro: `Shard ${id} now has weight ${fields.weight}. Its slots change when you rebalance.`,
    });
  });
  return h(
    "section",
    {},
    h(
      "form.inline",
      { onsubmit },
      field(
        "Weight",
        input({ name: "weight", type: "number", min: 1, max: 1000, value: weight, required: true }),
      ),
      submitButton("Set weight"),
    ),
    h("small", {}, "Its share in a rebalance, relative to the other shards."),
  );
}

/** @type {(shard: Shard, action: Action) => import("../core/dom.js").View} */
function replicas(shard, action) {
  const path = `/shards/${shard.id}/replicas`;
  const onsubmit = action.submit(({ address }, form) =>
    call("POST", path, { address }).then(() => form.reset()),
  );
  /** @param {Replica} replica */
  const row = (replica) => {
    const remove = () =>
      confirm(
        `Remove replica ${replica.address}?`,
        `Shard ${shard.id} will have one copy fewer.`,
        "Remove replica",
        () => call("DELETE", `${path}/${encodeURIComponent(replica.address)}`),
      );
    return h(
      "div.row",
      { key: replica.address },
      h("span", {}, h("code", {}, replica.address), " ", replicaStatus(replica)),
      h(
        "span.buttons",
        {},
        button("Fail over…", () => failOver(shard, replica)),
        button("Remove…", remove),
      ),
    );
  };
  return h(
    "section",
    {},
    h("h3", {}, "Replicas"),
    shard.replicas.length === 0 && h("small", {}, "None, so there is nothing to fail over to."),
    shard.replicas.map(row),
    h(
      "form.inline",
      { key: "add", onsubmit },
      field("New replica", input({ name: "address", required: true, placeholder: "host:port" })),
      submitButton("Add replica"),
    ),
  );
}

/** @type {(shard: Shard, replica: Replica) => void} */
function failOver({ id, up }, { address }) {
  const consequence = up
    ? `Requests wait briefly while ${address} catches up and becomes the primary. Nothing is lost.`
    : `The primary is down. Writes that had not reached ${address} are lost for good.`;
  confirm(`Fail ${id} over?`, consequence, up ? "Fail over" : "Force failover", () =>
    call("POST", `/shards/${id}/failover`, { to: address, force: !up }),
  );
}

/** @param {Shard} shard */
function retire({ id, slot_count }) {
  const remove = () =>
    confirm(
      `Remove ${id}?`,
      "It leaves the cluster. Its servers keep running.",
      "Remove shard",
      () => call("DELETE", `/shards/${id}`),
    );
  return h(
    "section",
    {},
    h("h3", {}, "Retire"),
    h(
      "small",
      {},
      "Draining moves its slots to the other shards. It can be removed once it has none.",
    ),
    h(
      "div.buttons",
      {},
      button("Drain…", () => openRebalance({ drain: id }), { disabled: slot_count === 0 }),
      button("Remove shard…", remove, { disabled: slot_count > 0 }),
    ),
  );
}

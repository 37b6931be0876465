// The tables of shards and routers.

import { readLoad } from "../core/cluster.js";
import { h } from "../core/dom.js";
import { bytes, count, duration, short } from "../core/format.js";
import { openShard } from "../dialogs/shard.js";
import { button } from "../widgets/controls.js";
import { card, empty, shardName, status, table, withBar } from "../widgets/parts.js";
import { replicaStatus } from "../widgets/replica.js";

/** @import { Shard, Topology } from "../core/model.js" */

/** @param {Topology} topology */
export function shardsCard(topology) {
  const { shards } = topology;
  const rates = new Map(readLoad().data?.shards.map((shard) => [shard.id, shard.requests_per_sec]));
  const topRate = Math.max(1, ...rates.values());

  /** @param {Shard} shard */
  const row = (shard) => {
    const { id, used_memory_bytes: used, max_memory_bytes: limit } = shard;
    const replicas = shard.replicas.map((replica) =>
      h("div", {}, h("code", {}, replica.address), " ", replicaStatus(replica)),
    );
    const cells = [
      shardName(topology, id),
      shard.up ? status("ok", "Up") : status("critical", "Down"),
      [h("code", {}, shard.primary), shard.zone && h("span.tag", {}, shard.zone)],
      replicas.length > 0 ? replicas : h("span.muted", {}, "None"),
      shard.weight,
      count(shard.slot_count),
      count(shard.keys),
      limit ? withBar(`${bytes(used)} of ${bytes(limit)}`, used / limit) : bytes(used),
      withBar(short(rates.get(id)), (rates.get(id) ?? 0) / topRate),
      button("Manage", () => openShard(id), { class: "small", "aria-label": `Manage ${id}` }),
    ];
    return { key: id, cells };
  };
  const headings = [
    "Shard",
    "Status",
    "Primary",
    "Replicas",
    "#Weight",
    "#Slots",
    "#Keys",
    "#Memory",
    "#Requests/s",
    "#",
  ];
  // In a long list, trouble must not be below the fold.
  const downFirst = shards.toSorted((a, b) => Number(a.up) - Number(b.up));
  return card(
    "Shards",
    h("small", {}, `epoch ${topology.epoch}`),
    table(headings, downFirst.map(row)),
  );
}

/** @param {Topology} topology */
export function routersCard({ routers }) {
  const loads = new Map(readLoad().data?.routers.map((router) => [router.id, router]));
  const rows = routers.map((router) => ({
    key: router.id,
    cells: [
      [router.host, router.zone && h("span.tag", {}, router.zone)],
      router.up
        ? status("ok", "Up")
        : status("critical", `Silent for ${duration(router.last_contact_ms / 1000)}`),
      h("code", {}, router.listen),
      router.version,
      router.epoch,
      count(loads.get(router.id)?.connections),
      short(loads.get(router.id)?.requests_per_sec),
    ],
  }));
  return card(
    "Routers",
    null,
    rows.length === 0
      ? empty("No router is in touch", `Start one with: slotwise router --admin ${location.origin}`)
      : table(
          ["Host", "Status", "Proxy port", "Version", "#Epoch", "#Connections", "#Requests/s"],
          rows,
        ),
  );
}

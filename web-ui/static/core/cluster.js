// The feeds that every view shares, and what follows from them.

import { Feed } from "./feeds.js";
import { SLOT_COUNT } from "./model.js";

/** @import { Alert, Load, Migration, Move, Ranges, Topology } from "./model.js" */

const STALE_AFTER_MS = 4000;

/** @type {Feed<Topology>} */
const topologyFeed = new Feed(1000);
/** @type {Feed<Load>} */
const loadFeed = new Feed(1000);
/** @type {Feed<Alert[]>} */
const alertFeed = new Feed(1000);
/** @type {Feed<Migration[]>} */
const migrationFeed = new Feed(1000);

export const readTopology = () => topologyFeed.read("/topology");
export const readLoad = () => loadFeed.read("/load");
export const readAlerts = () => alertFeed.read("/alerts");

/** Whether we have figures, but have lost contact since. */
export function isStale() {
  const { data, error, receivedAt } = readTopology();
  return data !== undefined && (error !== undefined || Date.now() - receivedAt > STALE_AFTER_MS);
}

/** @returns {Migration[]} Oldest first. */
export function unfinishedMigrations() {
  return migrationFeed.read("/migrations?unfinished=true").data?.toReversed() ?? [];
}

/**
 * For each slot, its shard's index in the topology.
 * @param {Topology} topology
 * @param {Move[]} [moves] Taken as done.
 */
export function owners(topology, moves = []) {
  const indexes = new Int16Array(SLOT_COUNT);
  /** @type {(ranges: Ranges, index: number) => void} */
  const give = (ranges, index) => {
    for (const [first, last] of ranges) indexes.fill(index, first, last + 1);
  };
  topology.shards.forEach((shard, index) => give(shard.slots, index));
  for (const move of moves) {
    const index = topology.shards.findIndex((shard) => shard.id === move.to);
    if (index >= 0) give(move.slots, index);
  }
  return indexes;
}

/**
 * The runs of slots that have one owner.
 * @param {Int16Array} indexes
 */
export function runs(indexes) {
  /** @type {{first: number, length: number, owner: number}[]} */
  const found = [];
  indexes.forEach((owner, slot) => {
    const last = found.at(-1);
    if (last?.owner === owner) last.length += 1;
    else found.push({ first: slot, length: 1, owner });
  });
  return found;
}

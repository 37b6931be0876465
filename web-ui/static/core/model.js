// The API's documents, as far as the dashboard reads them.

/**
 * @typedef {[number, number][]} Ranges
 * @typedef {{address: string, zone: string | null, link: "up" | "syncing" | "down" | "unreachable",
 *   lag_ms: number | null, lag_bytes: number | null}} Replica
 * @typedef {{id: string, primary: string, replicas: Replica[], weight: number, zone: string | null,
 *   slots: Ranges, slot_count: number, up: boolean, error: string | null, keys: number,
 *   used_memory_bytes: number, max_memory_bytes: number | null}} Shard
 * @typedef {{id: string, host: string, listen: string, zone: string | null, version: string,
 *   epoch: number, last_contact_ms: number, up: boolean}} Router
 * @typedef {{cluster: string, epoch: number, shards: Shard[], routers: Router[],
 *   sentinels: string[]}} Topology
 *
 * @typedef {{at_ms: number, requests_per_sec: number, errors_per_sec: number,
 *   latency_p50_us: number | null, latency_p99_us: number | null, hit_ratio: number | null,
 *   keys: number, used_memory_bytes: number}} Point
 * @typedef {{total: Point, copy_hits_per_sec: number,
 *   shards: {id: string, requests_per_sec: number}[],
 *   routers: {id: string, requests_per_sec: number, connections: number}[]}} Load
 * @typedef {{requests_per_sec: number[], keys: number[], bytes: number[]}} SlotLoad
 * @typedef {{step_secs: number, first_slot: number, band_slots: number,
 *   columns: {at_ms: number, peaks: number[], slots: number[]}[]}} Heatmap
 * @typedef {{key: string, db: number, ops_per_sec: number, slot: number, shard: string}} HotKey
 * @typedef {{kind: string, severity: "critical" | "warning", subject: string, message: string,
 *   since_ms: number}} Alert
 * @typedef {{id: number, at_ms: number, kind: string, text: string}} LogEvent
 * @typedef {{slot: number, shard: string, primary: string, hash_tag: string | null}} KeyLocation
 *
 * @typedef {{from: string, to: string, slots: Ranges}} Move
 * @typedef {{id: number, reason: string, moves: Move[], slots_total: number, slots_moved: number,
 *   state: "queued" | "running" | "paused" | "done" | "cancelled" | "failed", keys_moved: number,
 *   keys_total: number, bytes_moved: number, max_keys_per_sec: number | null, keys_per_sec: number,
 *   seconds_left: number | null, longest_hold_ms: number, error: string | null,
 *   created_at_ms: number, started_at_ms: number | null, finished_at_ms: number | null}} Migration
 * @typedef {{kind: string, message: string}} Warning
 * @typedef {{slots: number, keys: number, bytes: number, requests_per_sec: number}} Holding
 * @typedef {{epoch: number, slots_to_move: number, keys_to_move: number, bytes_to_move: number,
 *   moves: Move[], shards: {id: string, before: Holding, after: Holding}[],
 *   warnings: Warning[]}} Plan
 *
 * @typedef {{std_dev: number, max_over_mean: number}} Spread
 * @typedef {{slots: Spread, bytes: Spread, requests: Spread}} Evenness
 * @typedef {{strategy: string, error: string | null, outcome: {slots_to_move: number,
 *   bytes_to_move: number, after: Evenness, warnings: Warning[]} | null}} Candidate
 * @typedef {{current: Evenness, strategies: Candidate[]}} Comparison
 * @typedef {{least_moved: number, strategies: {strategy: string, moved: number}[]}} Simulation
 */

export const SLOT_COUNT = 16384;

/** What each strategy does, in a line. */
export const STRATEGIES = {
  balanced: "Even slot counts, with the fewest moves",
  load: "Even requests, moving the fewest bytes",
  memory: "Even data, moving the fewest bytes",
  ring: "Consistent hashing with virtual nodes",
  bounded: "The ring, with a cap on each shard",
  jump: "Jump hash; no weights, and only the last shard leaves cheaply",
  rendezvous: "Highest random weight",
  maglev: "A lookup table filled in turns",
  modulo: "Slot modulo shards; a baseline only",
};

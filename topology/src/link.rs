//! The messages between a router and the control plane. The router always asks.
//!
//! Between processes they travel as JSON in `POST` [`PATH`]; `slotwise serve` passes the same
//! values in memory. Unknown fields are ignored, so a release may add some within one version.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::{ClusterId, Epoch, Map, RouterId, ShardId, Slot};

pub const PATH: &str = "/link";
pub const PROTOCOL: u32 = 1;

/// How long the control plane keeps a [`Message::Watch`] waiting when there is no news.
pub const WATCH_WAIT_MS: u64 = 1000;

/// Upper bounds of the latency buckets. One more bucket counts everything slower.
pub const LATENCY_BOUNDS_US: [u32; 16] = [
    64,
    128,
    256,
    512,
    1 << 10,
    1 << 11,
    1 << 12,
    1 << 13,
    1 << 14,
    1 << 15,
    1 << 16,
    1 << 17,
    1 << 18,
    1 << 19,
    1 << 20,
    1 << 21,
];

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Request {
    pub protocol: u32,
    pub router: RouterId,
    /// The cluster of the router's map, once it has one. The control plane refuses another's.
    pub cluster: Option<ClusterId>,
    pub message: Message,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Message {
    /// Registers the router. Answered with the map as soon as its epoch is not `have`, or without
    /// one after [`WATCH_WAIT_MS`]. Repeats the latest [`Ack`], for a restarted control plane.
    Watch {
        info: RouterInfo,
        have: Option<Epoch>,
        ack: Ack,
    },
    Ack(Ack),
    /// The router has named a connection to this shard and found no record there. The control
    /// plane puts back what the backend lost, if it can, and answers with the current map.
    Confirm {
        shard: ShardId,
    },
    /// Sent every second.
    Load(Load),
    /// Scripts that clients have loaded or run, for shards that are added or restarted later.
    Scripts {
        bodies: Vec<Vec<u8>>,
    },
    ScriptsFlushed,
    /// A client has changed the function libraries, and this shard has them as they now are.
    FunctionsChanged {
        shard: ShardId,
    },
    /// The router has finished its requests and is about to exit.
    Leave,
}

/// The router uses the map of `epoch`, and has nothing in flight that this map forbids: no
/// request on a held slot or shard, and no unread keyspace event from before the map arrived.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ack {
    pub epoch: Epoch,
    /// A client listens to keyspace events. The mover then asks for one more acknowledgement
    /// after its last copy, so that the events of copying are dropped before the owner changes.
    pub hears_events: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct RouterInfo {
    pub host: String,
    /// The proxy port, as `host:port`.
    pub listen: String,
    pub first_cluster_port: u16,
    pub zone: Option<String>,
    pub version: String,
    pub workers: usize,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Answer {
    pub map: Option<Arc<Map>>,
    /// Counts `SCRIPT FLUSH`. A router forgets the scripts it knows when this changes.
    pub script_flushes: u64,
}

/// What one router has served since its last report.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Load {
    pub interval_ms: u64,
    pub requests: u64,
    pub errors: u64,
    /// Requests per bucket of [`LATENCY_BOUNDS_US`].
    pub latency: Vec<u64>,
    /// Slot, requests, and bytes in both directions, for the slots that saw traffic.
    pub slots: Vec<(Slot, u64, u64)>,
    pub hot_keys: Vec<HotKey>,
    pub connections: u64,
    pub cross_shard_transactions: u64,
    /// Reads answered from hot-key copies. `slots` leaves them out: no shard served them.
    pub copy_hits: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct HotKey {
    pub db: u32,
    pub key: Vec<u8>,
    pub ops_per_sec: f64,
}

//! Slots, the slot map, placement, and the messages between router and control plane.
//!
//! Nothing here does I/O or reads a clock.

mod endpoint;
mod id;
pub mod link;
mod map;
pub mod names;
pub mod placement;
mod record;
pub mod simulate;
mod slot;
mod slot_set;

pub use endpoint::{Address, BadEndpoint, Endpoint, Secret};
pub use id::{BadId, ClusterId, Epoch, RouterId, ShardId};
pub use map::{
    MAX_SHARDS, Map, Policy, Replica, ReplicaReads, SCAN_RANK_BITS, SentinelWatch, Shard,
    Unpublished,
};
pub use record::{BadRecord, Record};
pub use slot::{BadSlot, SLOT_COUNT, Slot, SlotRange, hash_tag};
pub use slot_set::SlotSet;

//! Counters in `INFO` that reveal what tracking cannot.

use super::{Failure, Peer};
use crate::backend::Info;

const STREAM_GROUP_COMMANDS: &[&str] =
    &["xreadgroup", "xack", "xclaim", "xautoclaim", "xsetid", "xgroup", "xnack", "xdelex"];

#[derive(Clone, Copy, Debug, Default)]
pub struct Marks {
    commands: u64,
    flushes: u64,
    swaps: u64,
    evictions: u64,
    group_commands: u64,
}

impl Marks {
    pub fn of(info: &Info) -> Self {
        Self {
            commands: info.number("total_commands_processed"),
            flushes: info.calls(&["flushall", "flushdb"]),
            swaps: info.calls(&["swapdb"]),
            evictions: info.number("evicted_keys"),
            group_commands: info.calls(STREAM_GROUP_COMMANDS),
        }
    }

    /// Fails if whole databases of `peer` may have changed between these marks and `now`.
    pub fn expect_no_upheaval(&self, now: &Self, peer: &Peer) -> Result<(), Failure> {
        let what = if now.commands < self.commands {
            "had its statistics reset"
        } else if now.flushes != self.flushes {
            "was flushed"
        } else if now.swaps != self.swaps {
            "had databases swapped"
        } else {
            return Ok(());
        };
        Err(Failure::Passing(format!("{} {what} in mid-copy", peer.label)))
    }

    /// A server that evicts answers OK to every write, and may drop the copy all the same.
    pub fn expect_no_eviction(&self, now: &Self, peer: &Peer) -> Result<(), Failure> {
        if now.evictions == self.evictions {
            return Ok(());
        }
        Err(Failure::Full(format!(
            "{} evicted keys in mid-copy; raise its maxmemory, or pass allow_eviction if it is a cache",
            peer.label
        )))
    }

    pub fn groups_may_differ(&self, now: &Self) -> bool {
        now.group_commands != self.group_commands
    }
}

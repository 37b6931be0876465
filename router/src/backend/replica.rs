//! Chooses the replica for a read.
//!
//! A client keeps to one replica of each shard, so it never sees time run backwards between two
//! of them; the clients are spread over the replicas.

use slotwise_topology::ReplicaReads;
use smallvec::SmallVec;

use crate::worker::{Micros, SECOND, Worker};

/// A new replica's share of clients grows from nothing to full over this time.
const RAMP: Micros = 10 * SECOND;
/// A client reads from the primary for this long after it writes, to see its own writes.
const AFTER_WRITE: Micros = SECOND;

impl Worker {
    #[inline]
    pub fn may_read_replicas(&self, c: usize, shard: usize) -> bool {
        !self.shards[shard].replicas.is_empty() && self.accepts_stale_reads(c)
    }

    fn accepts_stale_reads(&self, c: usize) -> bool {
        let client = &self.clients[c];
        let wanted = match self.view.map.policy.replica_reads {
            ReplicaReads::Off => false,
            ReplicaReads::Readonly => client.session.readonly,
            ReplicaReads::All => true,
        };
        wanted
            && client.watch.is_none()
            && client.replies.has_passed(client.session.after_write)
            && client.session.wrote_at.is_none_or(|at| self.now - at > AFTER_WRITE)
    }

    /// An open connection to the client's replica, or `None` for the primary. Call this only with
    /// the primary's connection open: that is what shows that the router has not been fenced.
    pub fn replica_link(&mut self, c: usize, shard: usize) -> Option<usize> {
        let (replicas, session) = (&self.shards[shard].replicas, &self.clients[c].session);
        let up = replicas.iter().filter(|(b, _)| !self.backends[*b].is_down());
        let any_near = up.clone().any(|(_, near)| *near);
        let weight = |b: usize| {
            self.backends[b].readable_since.map_or(RAMP, |since| RAMP.min(self.now - since))
        };
        let candidates: SmallVec<[(usize, Micros); 4]> =
            up.filter(|(_, near)| *near == any_near).map(|&(b, _)| (b, weight(b))).collect();
        // Multiples of the golden ratio spread consecutive ids evenly. What a lone new replica
        // does not take yet stays with the primary.
        let total = RAMP.max(candidates.iter().map(|(_, weight)| weight).sum());
        let mut point = ((session.id.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 32) * total) >> 32;
        let lane = session.caller.lane;
        let (chosen, _) = candidates
            .into_iter()
            .find(|(_, weight)| point.checked_sub(*weight).map(|rest| point = rest).is_none())?;
        self.shared_link(chosen, lane).ok()
    }
}

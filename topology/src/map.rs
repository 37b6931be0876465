//! The map: all that a router needs to know about the cluster at one epoch.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{ClusterId, Endpoint, Epoch, Record, ShardId, Slot, SlotSet};

pub const MAX_SHARDS: usize = 1024;

/// How many bits of a `SCAN` cursor hold [`Shard::scan_rank`].
pub const SCAN_RANK_BITS: u32 = 20;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Map {
    pub cluster: ClusterId,
    pub epoch: Epoch,
    /// In the order added. The first is also the home of pub/sub.
    pub shards: Vec<Shard>,
    /// Slots in hand-over. Routers park requests for them.
    #[serde(default)]
    pub held: SlotSet,
    /// Slots that are handed over, but that cluster clients still look for on their source.
    #[serde(default)]
    pub unpublished: Vec<Unpublished>,
    /// The databases that keep all their keys in one slot.
    #[serde(default)]
    pub pinned: BTreeMap<u32, Slot>,
    /// How many databases every backend has.
    pub databases: u32,
    #[serde(default)]
    pub policy: Policy,
    #[serde(default)]
    pub sentinels: Vec<Endpoint>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Shard {
    pub id: ShardId,
    pub primary: Endpoint,
    #[serde(default)]
    pub replicas: Vec<Replica>,
    pub weight: u32,
    /// The primary's zone.
    #[serde(default)]
    pub zone: Option<String>,
    /// Added to a router's first cluster port.
    pub port_offset: u16,
    pub slots: SlotSet,
    /// `SCAN` visits shards in ascending rank, and its cursor carries the rank. A shard moves to
    /// the end of that order when a running scan could otherwise miss keys on it.
    pub scan_rank: u32,
    /// Routers park everything bound for this shard, keyed or not: its primary is changing.
    #[serde(default)]
    pub held: bool,
    #[serde(default)]
    pub sentinel: Option<SentinelWatch>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Replica {
    pub endpoint: Endpoint,
    #[serde(default)]
    pub zone: Option<String>,
    /// In step with its primary, and holding every key of the slots that the shard has gained.
    pub readable: bool,
}

/// How the Sentinels know a shard.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SentinelWatch {
    /// New for each registration, since registering restarts the Sentinels' count.
    pub name: String,
    /// The Sentinels' `config-epoch` that [`Shard::primary`] reflects. A higher one overrules it.
    pub config_epoch: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Unpublished {
    pub slots: SlotSet,
    /// The owner that cluster clients know.
    pub source: ShardId,
    /// The target had no slots when the migration began, so clients may not know of it.
    pub target_is_new: bool,
}

/// Behaviour that all routers share.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Policy {
    /// Copies, the primary included, that must have a write before it is acknowledged.
    pub write_quorum: u32,
    pub write_quorum_timeout_ms: u32,
    pub replica_reads: ReplicaReads,
    /// Routers answer reads of the hottest keys from local copies.
    pub hot_key_copies: bool,
}

/// Whose reads may go to replicas.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum ReplicaReads {
    Off,
    /// Connections that have sent `READONLY`.
    #[default]
    Readonly,
    All,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            write_quorum: 1,
            write_quorum_timeout_ms: 1000,
            replica_reads: ReplicaReads::default(),
            hot_key_copies: false,
        }
    }
}

impl Map {
    /// A map with no shards yet.
    pub fn new(cluster: ClusterId, databases: u32) -> Self {
        Self {
            cluster,
            epoch: Epoch(1),
            shards: Vec::new(),
            held: SlotSet::new(),
            unpublished: Vec::new(),
            pinned: BTreeMap::new(),
            databases,
            policy: Policy::default(),
            sentinels: Vec::new(),
        }
    }

    pub fn shard(&self, id: &ShardId) -> Option<&Shard> {
        self.shards.iter().find(|shard| shard.id == *id)
    }

    pub fn shard_mut(&mut self, id: &ShardId) -> Option<&mut Shard> {
        self.shards.iter_mut().find(|shard| shard.id == *id)
    }

    pub fn owner(&self, slot: Slot) -> Option<&Shard> {
        self.shards.iter().find(|shard| shard.slots.contains(slot))
    }

    #[inline]
    pub fn slot_of(&self, db: u32, key: &[u8]) -> Slot {
        self.pinned.get(&db).copied().unwrap_or_else(|| Slot::of(key))
    }

    /// Appends a shard with weight 1, no slots, and the lowest free port offset.
    pub fn add_shard(&mut self, id: ShardId, primary: Endpoint) -> &mut Shard {
        let free = |offset: &u16| self.shards.iter().all(|shard| shard.port_offset != *offset);
        let port_offset = (0..u16::MAX).find(free).unwrap_or(u16::MAX);
        let scan_rank = self.next_scan_rank();
        let at = self.shards.len();
        self.shards.push(Shard {
            id,
            primary,
            replicas: Vec::new(),
            weight: 1,
            zone: None,
            port_offset,
            slots: SlotSet::new(),
            scan_rank,
            held: false,
            sentinel: None,
        });
        &mut self.shards[at]
    }

    /// Makes `target` the owner of `slots`, whoever had them.
    pub fn transfer(&mut self, slots: &SlotSet, target: &ShardId) {
        let Some(rank) = self.shard(target).map(|shard| shard.scan_rank) else { return };
        // Keys that move forward in the scan order were already seen, or will be. Keys that move
        // backward may land behind a cursor.
        let backward = |source: &Shard| source.scan_rank > rank && source.slots.intersects(slots);
        if self.shards.iter().any(backward) {
            self.rescan(target);
        }
        for shard in &mut self.shards {
            if shard.id == *target {
                shard.slots |= slots;
            } else {
                shard.slots -= slots;
            }
        }
    }

    /// Makes running scans visit this shard again from its start. Needed also when its primary
    /// changes, since one server's cursor means nothing to another.
    pub fn rescan(&mut self, id: &ShardId) {
        let rank = self.next_scan_rank();
        if let Some(shard) = self.shard_mut(id) {
            shard.scan_rank = rank;
        }
    }

    fn next_scan_rank(&mut self) -> u32 {
        let next = self.shards.iter().map(|shard| shard.scan_rank + 1).max().unwrap_or(1);
        if next < 1 << SCAN_RANK_BITS {
            return next;
        }
        // Ranks start over. Routers restart a scan whose rank is beyond every shard's.
        (1..).zip(&mut self.shards).for_each(|(rank, shard)| shard.scan_rank = rank);
        self.shards.len() as u32 + 1
    }

    /// The record that this shard's primary should carry.
    pub fn record(&self, shard: &Shard) -> Record {
        Record {
            cluster: self.cluster.clone(),
            shard: shard.id.clone(),
            epoch: self.epoch,
            owned: shard.slots.clone(),
            frozen: if shard.held { shard.slots.clone() } else { &shard.slots & &self.held },
            pinned: self.pinned.clone(),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn four_shards() -> Map {
        let mut map = Map::new(ClusterId::from_random(1), 16);
        for at in 0..4 {
            let shard =
                map.add_shard(format!("s{at}").parse().unwrap(), "cache:1".parse().unwrap());
            shard.slots = (at * 3..at * 3 + 3).map(Slot::wrapping).collect();
        }
        map
    }

    #[test]
    fn a_new_shard_takes_the_lowest_free_port() {
        let mut map = four_shards();
        map.shards.remove(1);
        assert_eq!(map.add_shard("x".parse().unwrap(), "cache:2".parse().unwrap()).port_offset, 1);
    }

    #[test]
    fn filling_the_newest_shard_restarts_no_scan() {
        let mut map = four_shards();
        map.transfer(&"0-5".parse().unwrap(), &"s3".parse().unwrap());
        assert_eq!(
            map.shards.iter().map(|shard| shard.scan_rank).collect::<Vec<_>>(),
            [1, 2, 3, 4]
        );
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]

        /// A shard's scan takes twelve steps here, and step `n` sees slot `n` if the shard owns it.
        #[test]
        fn a_scan_in_rank_order_sees_every_slot(moves in proptest::collection::vec((0..12usize, 0..4usize), 0..60)) {
            let (mut map, mut moves) = (four_shards(), moves.into_iter());
            let (mut rank, mut step, mut seen) = (0, 0, SlotSet::new());
            while let Some(shard) = map.shards.iter().filter(|s| s.scan_rank >= rank).min_by_key(|s| s.scan_rank) {
                if shard.scan_rank != rank {
                    (rank, step) = (shard.scan_rank, 0);
                }
                if shard.slots.contains(Slot::wrapping(step)) {
                    seen.insert(Slot::wrapping(step));
                }
                (rank, step) = if step == 11 { (rank + 1, 0) } else { (rank, step + 1) };
                if let Some((slot, target)) = moves.next() {
                    let target = map.shards[target].id.clone();
                    map.transfer(&[Slot::wrapping(slot)].into_iter().collect(), &target);
                }
            }
            prop_assert_eq!(seen.len(), 12);
        }
    }
}

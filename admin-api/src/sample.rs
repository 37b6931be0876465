//! Keys and memory per slot, from a throttled scan of each primary.
//!
//! Figures are kept by slot, so they stay right when a slot moves. A scan visits keys in an order
//! that has nothing to do with slots, so even its beginning gives a fair estimate.

mod pass;
mod tally;

use std::{
    collections::{BTreeMap, HashMap},
    sync::{Arc, Mutex},
    time::Duration,
};

use slotwise_topology::{SLOT_COUNT, Shard, ShardId, Slot, SlotSet};
use tokio::{
    task::JoinSet,
    time::{Instant, sleep},
};

use self::tally::Tally;
use crate::{
    backend::Info,
    plane::{Plane, lock},
};

/// An unchanged shard is scanned no more often than this, nor for over a fifth of the time.
const REST: Duration = Duration::from_secs(60);
/// Memory on an idle server varies by less than this.
const NOISE_BYTES: f64 = 512.0 * 1024.0;

#[derive(Default)]
pub struct Sample(Mutex<Sizes>);

/// Estimates for every slot.
#[derive(Clone)]
pub struct Sizes {
    pub keys: Vec<f64>,
    pub bytes: Vec<f64>,
    /// The largest key of each slot that has a big one.
    pub big_keys: BTreeMap<Slot, BigKey>,
    /// Shards whose slots have only an even part of the server's totals, for want of a sample.
    pub unsampled: Vec<ShardId>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct BigKey {
    pub name: String,
    pub bytes: f64,
}

/// How much a server holds, by its own account.
#[derive(Clone, Copy, Default)]
struct Volume {
    keys: f64,
    bytes: f64,
}

struct Visit {
    volume: Volume,
    /// `None` while it is under way.
    rest_until: Option<Instant>,
}

impl Default for Sizes {
    fn default() -> Self {
        let zeros = vec![0.0; SLOT_COUNT];
        Self { keys: zeros.clone(), bytes: zeros, big_keys: BTreeMap::new(), unsampled: Vec::new() }
    }
}

impl Sample {
    /// Replaces the figures of `slots`.
    fn publish<'a>(&self, slots: &SlotSet, databases: impl Iterator<Item = &'a Tally>) {
        let mut sizes = lock(&self.0);
        sizes.big_keys.retain(|slot, _| !slots.contains(*slot));
        for slot in slots.iter() {
            (sizes.keys[slot.index()], sizes.bytes[slot.index()]) = (0.0, 0.0);
        }
        databases.for_each(|tally| tally.add_to(&mut sizes, slots));
    }
}

impl Volume {
    fn of(info: &Info) -> Self {
        let keys = info.keys() as f64;
        let bytes = info.number("used_memory").saturating_sub(info.number("used_memory_startup"));
        let bytes = bytes.saturating_sub(info.number("mem_clients_normal"));
        Self { keys, bytes: if keys > 0.0 { bytes as f64 } else { 0.0 } }
    }

    fn of_shard(plane: &Plane, shard: &Shard) -> Option<Self> {
        let status = plane.backends.status(&shard.primary.address)?;
        status.is_up().then(|| Self::of(&status.info))
    }

    fn is_far_from(self, other: Self) -> bool {
        let far = |a: f64, b: f64, noise: f64| (a - b).abs() > noise.max(0.1 * a.max(b));
        far(self.keys, other.keys, 0.0) || far(self.bytes, other.bytes, NOISE_BYTES)
    }
}

/// The best figures to be had now.
pub fn sizes(plane: &Plane) -> Sizes {
    let mut sizes = lock(&plane.sample.0).clone();
    for shard in plane.map().shards.iter().filter(|shard| !shard.slots.is_empty()) {
        let Some(volume) = Volume::of_shard(plane, shard) else { continue };
        let sampled: f64 = shard.slots.iter().map(|slot| sizes.keys[slot.index()]).sum();
        if (sampled - volume.keys).abs() > 0.5 * sampled.max(volume.keys) {
            let count = shard.slots.len() as f64;
            for slot in shard.slots.iter() {
                sizes.keys[slot.index()] = volume.keys / count;
                sizes.bytes[slot.index()] = volume.bytes / count;
            }
            sizes.unsampled.push(shard.id.clone());
        }
    }
    sizes
}

/// Starts a pass over each shard that is due one.
pub async fn run(plane: Arc<Plane>) {
    let mut visits: HashMap<ShardId, Visit> = HashMap::new();
    let mut passes = JoinSet::new();
    while plane.cluster.halted().is_none() {
        while let Some(Ok((id, rest))) = passes.try_join_next() {
            visits.entry(id).and_modify(|visit| visit.rest_until = Some(Instant::now() + rest));
        }
        let state = plane.cluster.state();
        visits.retain(|id, _| state.map.shard(id).is_some());
        // A migration changes every volume, but no slot's size.
        let migrating =
            plane.migrations.unfinished().iter().any(|migration| migration.keys_per_sec > 0.0);
        for shard in state.map.shards.iter().filter(|_| state.settings.sample_keys_per_sec > 0) {
            let Some(volume) = Volume::of_shard(&plane, shard) else { continue };
            let last = visits.get(&shard.id);
            let outdated = last.is_none_or(|visit| !migrating && visit.volume.is_far_from(volume));
            let idle = last.map_or(Some(Instant::now()), |visit| visit.rest_until);
            if idle.is_some_and(|until| outdated || until <= Instant::now()) {
                visits.insert(shard.id.clone(), Visit { volume, rest_until: None });
                passes.spawn(visit(plane.clone(), shard.clone(), outdated));
            }
        }
        sleep(Duration::from_millis(500)).await;
    }
}

/// Returns how long the shard may rest.
async fn visit(plane: Arc<Plane>, shard: Shard, outdated: bool) -> (ShardId, Duration) {
    let started = Instant::now();
    let rest = match pass::scan(&plane, &shard, outdated).await {
        Ok(true) => REST.max(4 * started.elapsed()),
        Ok(false) => Duration::ZERO,
        Err(error) => {
            tracing::debug!(shard = %shard.id, "its keys could not be sampled: {error}");
            Duration::from_secs(5)
        }
    };
    (shard.id, rest)
}

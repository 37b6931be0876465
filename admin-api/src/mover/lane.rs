//! A lane: all that one migration takes from one source, wave after wave.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use slotwise_topology::{Epoch, ShardId, Slot, SlotSet};
use tokio::time::sleep;

use super::{
    Failure, Peer,
    copier::Copier,
    driver,
    index::{self, Index},
    marks::Marks,
    scan::Scan,
    sweep,
    tracker::Tracker,
    wave::{BigKeys, Wave, Workers},
};
use crate::{
    backend::{fence, libraries},
    migration::job::Job,
    plane::Plane,
    problem::counted,
};

const FIRST_BACKOFF: Duration = Duration::from_millis(100);
const LONGEST_BACKOFF: Duration = Duration::from_secs(5);
const ATTEMPTS_WHEN_FULL: u32 = 5;
/// How long the first try at a hand-over may copy while clients wait. Each further try gets double.
const FIRST_PATIENCE: Duration = Duration::from_millis(50);
const MOST_TRIES: u32 = 12;

/// For each target, the slots that no lane has begun, so that one scan for strays serves them all.
pub type Landings = BTreeMap<ShardId, tokio::sync::Mutex<Landing>>;

pub struct Landing {
    pub untouched: SlotSet,
    /// The server on which they were found empty.
    pub checked_on: Option<String>,
}

pub struct Lane {
    pub plane: Arc<Plane>,
    pub job: Arc<Job>,
    pub source: ShardId,
    pub landings: Arc<Landings>,
}

/// The slots of one pass in the order of moving, each with its target.
type Route = [(Slot, ShardId)];

impl Lane {
    /// Returns when the source has given up its slots and is clean, or when trying is of no use.
    pub async fn run(self) -> Result<(), Failure> {
        let _share = self.plane.migrations.claim_memory();
        let (mut failures, mut left) = (0, usize::MAX);
        loop {
            let Err(failure) = self.attempt().await else {
                self.job.set_error(&self.source, None);
                return Ok(());
            };
            let progressed = std::mem::replace(&mut left, self.route().len()) > left;
            failures = if progressed { 1 } else { failures + 1 };
            match failure {
                Failure::Passing(_) => {}
                Failure::Full(_) if failures < ATTEMPTS_WHEN_FULL => {}
                _ => return Err(failure),
            }
            if self.job.set_error(&self.source, Some(failure.to_string())) {
                tracing::warn!(migration = self.job.id, "trying again: {failure}");
            }
            self.plane.migrations.count(|totals| totals.retries += 1);
            let backoff = (FIRST_BACKOFF * 2u32.pow(failures.min(16) - 1)).min(LONGEST_BACKOFF);
            let pause = async {
                sleep(backoff).await;
                Ok(())
            };
            self.job.unless_stopped(pause).await?;
        }
    }

    async fn attempt(&self) -> Result<(), Failure> {
        loop {
            self.job.lost_copies(&self.source);
            let ours = self.job.slots_from(&self.source);
            self.job.unless_stopped(sweep::drop_copies(&self.plane, &self.source, &ours)).await?;
            match self.route() {
                route if route.is_empty() => return Ok(()),
                route => self.pass(&route).await?,
            }
        }
    }

    /// Pinned slots go first, because while one is tracked every write on the source may be its own.
    fn route(&self) -> Vec<(Slot, ShardId)> {
        let map = self.plane.map();
        let owned = map.shard(&self.source).map(|shard| shard.slots.clone()).unwrap_or_default();
        let mut route = Vec::new();
        for transfer in self.job.moves().iter().filter(|transfer| transfer.from == self.source) {
            route.extend((&transfer.slots & &owned).iter().map(|slot| (slot, transfer.to.clone())));
        }
        let pinned: SlotSet = map.pinned.values().copied().collect();
        route.sort_by_key(|(slot, _)| !pinned.contains(*slot));
        route
    }

    /// Scans the source once, and moves as many slots as the index has room for.
    async fn pass(&self, route: &Route) -> Result<(), Failure> {
        let (plane, job) = (&*self.plane, &*self.job);
        let (mut source, listed_at, tracker, mut index) =
            job.unless_stopped(self.survey(route)).await?;
        let heavy = index.covered() == 0;
        let route = &route[..index.covered().max(1)];
        tracker.keep(route.len());
        for leg in route.chunk_by(|a, b| a.1 == b.1) {
            let target = job.unless_stopped(self.open_target(&mut source, leg)).await?;
            let copier = Copier::new(source, target, job.allows_eviction());
            let mut workers = Workers { plane, job, tracker: &tracker, copier, listed_at };
            let mut slots: VecDeque<Slot> = leg.iter().map(|(slot, _)| *slot).collect();
            while !slots.is_empty() {
                let fill = fill(&mut workers, &mut index, &mut slots, heavy);
                let Some(wave) = job.unless_stopped(fill).await? else { return Ok(()) };
                let ends_pass = slots.is_empty() && leg.last() == route.last();
                self.deliver(&mut workers, wave, ends_pass).await?;
            }
            source = workers.copier.source;
        }
        Ok(())
    }

    async fn survey(&self, route: &Route) -> Result<(Peer, Marks, Tracker, Index), Failure> {
        let plane = &*self.plane;
        // No use in scanning for a target that is down.
        Peer::open(plane, &route[0].1).await?;
        let mut source = Peer::open(plane, &self.source).await?;
        let marks = Marks::of(&source.info().await?);
        let slots: Vec<Slot> = route.iter().map(|(slot, _)| *slot).collect();
        let scan_after =
            Tracker::start(plane, &source, &slots, plane.migrations.memory_share() / 4);
        let tracker = scan_after.await?;
        let scan = Scan::start(plane, &self.source).await?;
        let limit = || plane.migrations.memory_share() / 2;
        let index = index::build(scan, &plane.map(), &slots, limit).await?;
        if let Some(expected) = (index.keys() * slots.len()).checked_div(index.covered()) {
            self.job.expect(&self.source, expected as u64);
        }
        Ok((source, marks, tracker, index))
    }

    /// Makes sure that the target has no key of these slots, and stores that it is about to.
    async fn open_target(&self, source: &mut Peer, leg: &Route) -> Result<Peer, Failure> {
        let (plane, id) = (&*self.plane, &leg[0].1);
        let slots: SlotSet = leg.iter().map(|(slot, _)| *slot).collect();
        let mut target = Peer::open(plane, id).await?;
        let run_id = Some(target.info().await?.run_id().to_owned());
        let mut landing = self.landings[id].lock().await;
        if landing.checked_on != run_id || !(&slots - &landing.untouched).is_empty() {
            let wanted = &slots | &landing.untouched;
            let ours = &wanted & &plane.cluster.state().copies.on(id);
            let strays = sweep::sweep(plane, &mut target, &ours, &(&wanted - &ours)).await?;
            if let Some((db, found)) = strays.first_key_value() {
                return Err(Failure::Lasting(format!(
                    "{} already holds {} of the slots to be moved, such as \"{}\" in database {db}; \
                     `slotwise check` lists them, and can delete them",
                    target.label,
                    counted(strays.values().map(|found| found.keys).sum(), "key"),
                    found.examples[0]
                )));
            }
            landing.checked_on = run_id;
        }
        landing.untouched -= &slots;
        let needed = libraries::read(source.connection()).await.map_err(|e| source.failure(e))?;
        libraries::add_missing(target.connection(), &needed)
            .await
            .map_err(|e| target.failure(e))?;
        let mut draft = plane.cluster.edit().await;
        draft.copies.add(id, &slots);
        draft.commit().await?;
        Ok(target)
    }

    /// Hands a wave over and cleans up. A slot whose big key keeps changing goes alone afterwards,
    /// since that key must then be copied while its clients wait.
    async fn deliver(
        &self,
        workers: &mut Workers<'_>,
        wave: Wave,
        ends_pass: bool,
    ) -> Result<(), Failure> {
        let mut waves = vec![(wave, BigKeys::Defer)];
        'waves: while let Some((mut wave, big_keys)) = waves.pop() {
            self.job.unless_stopped(wave.catch_up(workers, big_keys)).await?;
            let mut tries = 0;
            let epoch = loop {
                if big_keys == BigKeys::Defer {
                    waves.extend(wave.split_off_restless().into_iter().map(|w| (w, BigKeys::Copy)));
                }
                if wave.slots().is_empty() {
                    continue 'waves;
                }
                if tries == MOST_TRIES {
                    let label = &workers.copier.source.label;
                    return Err(Failure::Passing(format!(
                        "a hand-over from {label} keeps dragging"
                    )));
                }
                let patience = FIRST_PATIENCE * 2u32.pow(tries);
                match driver::hand_over(workers, &mut wave, patience, big_keys).await? {
                    Some(epoch) => break epoch,
                    None => tries += 1,
                }
            };
            workers.tracker.forget(&wave.slots());
            if ends_pass && waves.is_empty() {
                // Tracking would make the source report each key that is cleaned.
                workers.tracker.stop();
            }
            self.clean(workers, &wave, epoch).await?;
        }
        Ok(())
    }

    async fn clean(
        &self,
        workers: &mut Workers<'_>,
        wave: &Wave,
        moved_at: Epoch,
    ) -> Result<(), Failure> {
        let (plane, source) = (workers.plane, &mut workers.copier.source);
        let map = plane.map();
        if !source.shard_in(&map)?.replicas.is_empty() {
            // A stale router may have reconnected to a replica before the record reached it.
            source.replicate(plane).await?;
            fence::replicas(plane, source.shard_in(&map)?, moved_at).await;
        }
        let Some(deleted) = wave.clean(source).await? else { return Ok(()) };
        let now = Marks::of(&source.replicate(plane).await?);
        workers.listed_at.expect_no_upheaval(&now, source)?;
        let mut draft = plane.cluster.edit().await;
        source.shard_in(&draft.map)?;
        draft.copies.remove(&self.source, &wave.slots());
        self.job.recount(&mut draft, wave.tally().keys, deleted);
        draft.commit().await?;
        Ok(())
    }
}

/// Copies the next slots. `None` if the tracker has given them up, so that they need a new pass.
async fn fill(
    workers: &mut Workers<'_>,
    index: &mut Index,
    slots: &mut VecDeque<Slot>,
    heavy: bool,
) -> Result<Option<Wave>, Failure> {
    let tracker = workers.tracker;
    workers.copier.batch_bytes = (workers.plane.migrations.memory_share() as u64 / 32).min(2 << 20);
    let mut wave = Wave::begin(workers).await?;
    if heavy && let Some(slot) = slots.pop_front_if(|slot| tracker.begin(*slot)) {
        wave.copy_heavy_slot(workers, slot).await?;
    }
    loop {
        let (mut group, mut keys) = (Vec::new(), 0);
        let room = workers.batch_keys();
        while let Some(slot) = slots.pop_front_if(|slot| {
            (keys == 0 || keys + index.keys_in(*slot) <= room) && tracker.begin(*slot)
        }) {
            keys += index.keys_in(slot);
            group.push((slot, index.take(slot)));
        }
        let exhausted = group.is_empty();
        wave.copy_slots(workers, group).await?;
        if exhausted || wave.is_full() {
            return Ok((!wave.slots().is_empty()).then_some(wave));
        }
    }
}

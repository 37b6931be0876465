//! A wave: slots that are copied, kept up to date, and then cleaned together.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use slotwise_topology::{Slot, SlotSet, names::is_internal};
use tokio::time::Instant;

use super::{
    Failure,
    copier::{Copier, Fate, encoded},
    marks::Marks,
    names::Names,
    pieces::{self, Outcome},
    scan::Scan,
    stream,
    tracker::Tracker,
};
use crate::{
    backend::{Database, Info},
    migration::job::{Job, Tally},
    plane::Plane,
};

/// Catching up ends when a round has no more keys than this, or has stopped shrinking.
const FEW_KEYS: usize = 200;
const MOST_ROUNDS: usize = 12;
const CLEAN_BATCH_KEYS: usize = 2000;

/// What a wave works with.
pub struct Workers<'a> {
    pub plane: &'a Plane,
    pub job: &'a Job,
    pub tracker: &'a Tracker,
    pub copier: Copier,
    /// The source's marks from before its keys were listed.
    pub listed_at: Marks,
}

/// What to do about a big key that has changed since it was copied.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BigKeys {
    /// Leave it, so that its slot can be handed over alone.
    Defer,
    Copy,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    db: u32,
    slot: Slot,
    name: Box<[u8]>,
}

#[derive(Default)]
struct Part {
    /// Every key that the slot has had on the source, to clean by.
    names: Names,
    tally: Tally,
}

pub struct Wave {
    parts: BTreeMap<Slot, Part>,
    /// Names were dropped for want of memory, so the source must be scanned to be cleaned.
    unlisted: bool,
    added_name_bytes: usize,
    /// Changed, and not yet copied again.
    pending: BTreeSet<Key>,
    /// Likewise, and big.
    deferred: BTreeSet<Key>,
    /// For a big one, with the fingerprint of its groups as copied.
    streams: BTreeMap<Key, Option<u64>>,
    stream_bytes: u64,
    /// The databases in which the target may have copies.
    databases: BTreeSet<u32>,
    source_info: Info,
    source_marks: Marks,
    target_marks: Marks,
    started: Instant,
}

impl Wave {
    pub async fn begin(workers: &mut Workers<'_>) -> Result<Self, Failure> {
        workers.copier.compare_clocks().await?;
        let source_info = workers.copier.source.info().await?;
        let target_marks = Marks::of(&workers.copier.target.info().await?);
        Ok(Self::new(source_info, target_marks))
    }

    fn new(source_info: Info, target_marks: Marks) -> Self {
        Self {
            parts: BTreeMap::new(),
            unlisted: false,
            added_name_bytes: 0,
            pending: BTreeSet::new(),
            deferred: BTreeSet::new(),
            streams: BTreeMap::new(),
            stream_bytes: 0,
            databases: BTreeSet::new(),
            source_marks: Marks::of(&source_info),
            source_info,
            target_marks,
            started: Instant::now(),
        }
    }

    pub fn slots(&self) -> SlotSet {
        self.parts.keys().copied().collect()
    }

    pub fn tally(&self) -> Tally {
        self.parts.values().fold(Tally::default(), |sum, part| sum + part.tally)
    }

    pub fn has_big_keys(&self) -> bool {
        !self.deferred.is_empty()
    }

    /// About a second's worth. Streams may all be copied again under the hold, so few are taken.
    pub fn is_full(&self) -> bool {
        self.started.elapsed() > Duration::from_secs(1)
            || self.streams.len() > 1000
            || self.stream_bytes > 4 << 20
    }

    /// Adds slots to the wave and makes the first copies of their keys.
    pub async fn copy_slots(
        &mut self,
        workers: &mut Workers<'_>,
        slots: Vec<(Slot, Names)>,
    ) -> Result<(), Failure> {
        self.parts.extend(slots.iter().map(|(slot, _)| (*slot, Part::default())));
        let mut keys = keys_of(slots.iter().map(|(slot, names)| (*slot, names)).collect());
        loop {
            let mut batch: Vec<_> = keys.by_ref().take(workers.batch_keys()).collect();
            if batch.is_empty() {
                break;
            }
            batch.sort_by_key(|(db, ..)| *db);
            self.first_copies(workers, &batch).await?;
        }
        drop(keys);
        for (slot, names) in slots {
            let added = std::mem::replace(&mut self.parts.entry(slot).or_default().names, names);
            added.iter().for_each(|(db, name)| self.remember(slot, db, name));
        }
        Ok(())
    }

    /// Copies a slot whose names do not fit in memory, straight from a scan.
    pub async fn copy_heavy_slot(
        &mut self,
        workers: &mut Workers<'_>,
        slot: Slot,
    ) -> Result<(), Failure> {
        self.parts.insert(slot, Part::default());
        self.unlisted = true;
        let map = workers.plane.map();
        let mut scan = Scan::start(workers.plane, &workers.copier.source.shard).await?;
        while let Some(page) = scan.next().await? {
            let ours = |name: &&[u8]| map.slot_of(page.db, name) == slot && !is_internal(name);
            let keys: Vec<_> =
                page.names().filter(ours).map(|name| (page.db, slot, name)).collect();
            for batch in keys.chunks(workers.batch_keys()) {
                self.first_copies(workers, batch).await?;
            }
        }
        Ok(())
    }

    async fn first_copies(
        &mut self,
        workers: &mut Workers<'_>,
        keys: &[(u32, Slot, &[u8])],
    ) -> Result<(), Failure> {
        workers.job.pace(keys.len()).await;
        workers.tracker.check()?;
        let mut copied = Tally::default();
        let fates = self.copy(workers, keys, BigKeys::Copy).await?;
        for ((_, slot, _), fate) in keys.iter().zip(fates) {
            if let Fate::Copied { bytes } | Fate::Stream { bytes } | Fate::Big { bytes } = fate {
                let part = self.parts.entry(*slot).or_default();
                part.tally = part.tally + Tally { keys: 1, bytes };
                copied = copied + Tally { keys: 1, bytes };
            }
        }
        workers.job.copied(&workers.copier.source.shard, copied);
        workers.plane.migrations.count(|totals| {
            totals.keys_moved += copied.keys;
            totals.bytes_moved += copied.bytes;
        });
        if workers.tracker.is_crowded() {
            self.collect_changes(workers).await?;
            self.copy_pending(workers, BigKeys::Defer, None).await?;
        }
        Ok(())
    }

    /// Copies `keys`, which are in order of database, and notes the streams and the big ones left.
    async fn copy(
        &mut self,
        workers: &mut Workers<'_>,
        keys: &[(u32, Slot, &[u8])],
        big_keys: BigKeys,
    ) -> Result<Vec<Fate>, Failure> {
        let mut fates = Vec::with_capacity(keys.len());
        for run in keys.chunk_by(|a, b| a.0 == b.0) {
            let (db, names) = (run[0].0, run.iter().map(|key| key.2).collect::<Vec<_>>());
            let has_deadlines = |listed: Database| listed.number == db && listed.expiring > 0;
            let expiring = self.source_info.databases().any(has_deadlines);
            self.databases.insert(db);
            fates.extend(workers.copier.copy(db, expiring, &names).await?);
        }
        for (&(db, slot, name), fate) in keys.iter().zip(&fates) {
            let key = || Key { db, slot, name: name.into() };
            if !self.streams.is_empty() || !self.deferred.is_empty() {
                self.streams.remove(&key());
                self.deferred.remove(&key());
            }
            match *fate {
                Fate::Gone | Fate::Copied { .. } => {}
                Fate::Stream { bytes } => {
                    self.streams.insert(key(), None);
                    self.stream_bytes += bytes;
                }
                Fate::Big { .. } if big_keys == BigKeys::Defer => drop(self.deferred.insert(key())),
                Fate::Big { bytes } => {
                    match pieces::copy(&mut workers.copier, slot, db, name, bytes).await? {
                        Outcome::Copied { groups: None } => {}
                        Outcome::Copied { groups } => drop(self.streams.insert(key(), groups)),
                        Outcome::Disturbed(why) => {
                            tracing::debug!("a big key will be copied again: {why}");
                            self.deferred.insert(key());
                        }
                    }
                }
            }
        }
        Ok(fates)
    }

    /// Turns what tracking has reported into pending keys, and returns the source's marks.
    async fn collect_changes(&mut self, workers: &mut Workers<'_>) -> Result<Marks, Failure> {
        let changes = workers.tracker.take(&self.slots()).await?;
        // Read after the names, so that it knows of every database and deadline that they brought.
        self.source_info = workers.copier.source.info().await?;
        let marks = Marks::of(&self.source_info);
        workers.listed_at.expect_no_upheaval(&marks, &workers.copier.source)?;
        let map = workers.plane.map();
        let in_use = self.source_info.databases().map(|db| db.number).chain(self.databases.clone());
        let unpinned: BTreeSet<u32> =
            in_use.filter(|db| *db < map.databases && !map.pinned.contains_key(db)).collect();
        for changes in changes {
            let databases = changes.pinned.map_or_else(|| unpinned.clone(), |db| [db].into());
            for db in databases {
                let key = |name: &[u8]| Key { db, slot: changes.slot, name: name.into() };
                self.pending.extend(changes.names.iter().map(|name| key(name)));
            }
        }
        Ok(marks)
    }

    /// Returns whether all were copied before `deadline`.
    async fn copy_pending(
        &mut self,
        workers: &mut Workers<'_>,
        big_keys: BigKeys,
        deadline: Option<Instant>,
    ) -> Result<bool, Failure> {
        if big_keys == BigKeys::Copy {
            self.pending.append(&mut self.deferred);
        }
        while !self.pending.is_empty() {
            if deadline.is_some_and(|deadline| Instant::now() > deadline) {
                return Ok(false);
            }
            let next = std::iter::from_fn(|| self.pending.pop_first());
            let batch: Vec<Key> = next.take(workers.copier.batch_keys).collect();
            let keys: Vec<_> = batch.iter().map(|key| (key.db, key.slot, &*key.name)).collect();
            let fates = self.copy(workers, &keys, big_keys).await?;
            for ((db, slot, name), _) in
                keys.into_iter().zip(fates).filter(|(_, f)| *f != Fate::Gone)
            {
                self.remember(slot, db, name);
            }
            if self.added_name_bytes > workers.plane.migrations.memory_share() / 8 {
                self.unlisted = true;
            }
        }
        Ok(true)
    }

    fn remember(&mut self, slot: Slot, db: u32, name: &[u8]) {
        if !self.unlisted {
            self.added_name_bytes += self.parts.entry(slot).or_default().names.push(db, name);
        }
    }

    /// Copies the keys written meanwhile, until few remain or their number stops shrinking.
    pub async fn catch_up(
        &mut self,
        workers: &mut Workers<'_>,
        big_keys: BigKeys,
    ) -> Result<(), Failure> {
        let (mut before, mut big_keys) = (usize::MAX, big_keys);
        for _ in 0..MOST_ROUNDS {
            self.collect_changes(workers).await?;
            let count = self.pending.len();
            self.copy_pending(workers, big_keys, None).await?;
            if big_keys == BigKeys::Defer && (count <= FEW_KEYS || count >= before) {
                break;
            }
            (before, big_keys) = (count, BigKeys::Defer);
        }
        workers.copier.target.settle().await
    }

    /// Under the hold: returns whether the target now has everything.
    pub async fn last_copy(
        &mut self,
        workers: &mut Workers<'_>,
        big_keys: BigKeys,
        deadline: Instant,
    ) -> Result<bool, Failure> {
        let marks = self.collect_changes(workers).await?;
        if self.source_marks.groups_may_differ(&marks) {
            for (key, copied) in &self.streams {
                let source = &mut workers.copier.source;
                source.select(key.db);
                let unchanged = copied.is_some()
                    && !self.pending.contains(key)
                    && *copied == Some(stream::fingerprint(source, &key.name).await?);
                if !unchanged {
                    self.pending.insert(key.clone());
                }
            }
        }
        let deadline = (big_keys == BigKeys::Defer).then_some(deadline);
        let in_time = self.copy_pending(workers, big_keys, deadline).await?;
        workers.copier.target.settle().await?;
        Ok(in_time && self.deferred.is_empty())
    }

    /// Fails unless the target still has all that was copied. A restart breaks the connection.
    pub async fn check_target(&self, workers: &mut Workers<'_>) -> Result<Info, Failure> {
        let copier = &mut workers.copier;
        let info = copier.target.info().await?;
        let now = Marks::of(&info);
        self.target_marks.expect_no_upheaval(&now, &copier.target)?;
        if !copier.allow_eviction {
            self.target_marks.expect_no_eviction(&now, &copier.target)?;
        }
        Ok(info)
    }

    /// Takes out each slot in which a big key has changed, as a wave of its own.
    pub fn split_off_restless(&mut self) -> Vec<Self> {
        let slots: BTreeSet<Slot> = self.deferred.iter().map(|key| key.slot).collect();
        let alone = |slot: Slot| Self {
            parts: self.parts.remove_entry(&slot).into_iter().collect(),
            pending: self.pending.extract_if(.., |key| key.slot == slot).collect(),
            deferred: self.deferred.extract_if(.., |key| key.slot == slot).collect(),
            streams: self.streams.extract_if(.., |key, _| key.slot == slot).collect(),
            unlisted: self.unlisted,
            databases: self.databases.clone(),
            source_marks: self.source_marks,
            ..Self::new(self.source_info.clone(), self.target_marks)
        };
        slots.into_iter().map(alone).collect()
    }

    /// Deletes the wave's keys from the source and counts them. `None` if it lacks their names.
    pub async fn clean(&self, source: &mut super::Peer) -> Result<Option<u64>, Failure> {
        if self.unlisted {
            return Ok(None);
        }
        let mut deleted = 0;
        let mut keys =
            keys_of(self.parts.iter().map(|(slot, part)| (*slot, &part.names)).collect());
        loop {
            let mut batch: Vec<_> = keys.by_ref().take(CLEAN_BATCH_KEYS).collect();
            if batch.is_empty() {
                return Ok(Some(deleted));
            }
            batch.sort_by_key(|(db, ..)| *db);
            for run in batch.chunk_by(|a, b| a.0 == b.0) {
                let (count, names) = encoded(run.iter().map(|(.., name)| *name));
                source.select(run[0].0);
                source.ask_with(&[b"UNLINK"], count, &names);
                deleted += source.reply().await?.frame().integer().map_or(0, i64::unsigned_abs);
            }
        }
    }
}

fn keys_of(lists: Vec<(Slot, &Names)>) -> Box<dyn Iterator<Item = (u32, Slot, &[u8])> + Send + '_> {
    let lists = lists.into_iter();
    Box::new(lists.flat_map(|(slot, names)| names.iter().map(move |(db, name)| (db, slot, name))))
}

impl Workers<'_> {
    /// How many first copies to make at once.
    pub fn batch_keys(&self) -> usize {
        self.copier.batch_keys.min(self.job.stride())
    }
}

//! An unfinished migration: what is stored of it, and what its lanes report as they go.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    sync::{Arc, Mutex},
    time::Duration,
};

use serde::{Deserialize, Serialize};
use slotwise_topology::{ShardId, SlotSet};
use tokio::{sync::watch, time::Instant};

use super::{Migration, MigrationState, Transfer, throttle::Throttle};
use crate::{
    cluster::Draft,
    mover::{Failure, handover::Parcel},
    plane::lock,
    store::{Statement, to_json},
};

const RATE_WINDOW: Duration = Duration::from_secs(5);

/// A row of the `migrations` table.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Stored {
    pub migration: Migration,
    /// The slots for each target. Their sources are settled only when the migration starts.
    pub wanted: Vec<(ShardId, SlotSet)>,
    pub allow_eviction: bool,
    /// The targets that had no slots at the start.
    pub new_targets: BTreeSet<ShardId>,
    /// How many keys each source is thought to have left.
    pub expected: BTreeMap<ShardId, u64>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    pub keys: u64,
    pub bytes: u64,
}

pub struct Job {
    pub id: u64,
    /// Changes only when a draft commits.
    stored: watch::Sender<Stored>,
    live: Arc<Mutex<Live>>,
    /// Set by the first lane that cannot go on.
    given_up: watch::Sender<bool>,
    throttle: Throttle,
    /// Whether a task is working on it, if only to wind it down.
    pub active: watch::Sender<bool>,
}

#[derive(Default)]
struct Live {
    /// By source: copied, but not yet handed over.
    ahead: BTreeMap<ShardId, Tally>,
    expected: BTreeMap<ShardId, u64>,
    errors: BTreeMap<ShardId, String>,
    longest_hold: Duration,
    /// First copies in each tenth of a second, since `since` at most.
    recent: VecDeque<(Instant, u64)>,
    since: Option<Instant>,
}

impl std::ops::Add for Tally {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { keys: self.keys + other.keys, bytes: self.bytes + other.bytes }
    }
}

impl Stored {
    pub fn save(&self) -> Statement {
        sqlx::query("REPLACE INTO migrations (id, finished, body) VALUES (?, ?, ?)")
            .bind(self.migration.id as i64)
            .bind(self.migration.state.is_finished())
            .bind(to_json(self))
    }

    pub fn slots(&self) -> SlotSet {
        self.wanted.iter().fold(SlotSet::new(), |all, (_, slots)| &all | slots)
    }
}

impl Job {
    pub fn new(stored: Stored) -> Self {
        Self {
            id: stored.migration.id,
            live: Arc::new(Mutex::new(Live {
                expected: stored.expected.clone(),
                ..Live::default()
            })),
            stored: watch::Sender::new(stored),
            given_up: watch::Sender::new(false),
            throttle: Throttle::default(),
            active: watch::Sender::new(false),
        }
    }

    pub fn stored(&self) -> watch::Ref<'_, Stored> {
        self.stored.borrow()
    }

    pub fn state(&self) -> MigrationState {
        self.stored().migration.state
    }

    pub fn moves(&self) -> Vec<Transfer> {
        self.stored().migration.moves.clone()
    }

    pub fn slots_from(&self, source: &ShardId) -> SlotSet {
        let moves = self.moves().into_iter().filter(|transfer| transfer.from == *source);
        moves.fold(SlotSet::new(), |all, transfer| &all | &transfer.slots)
    }

    pub fn is_new_target(&self, shard: &ShardId) -> bool {
        self.stored().new_targets.contains(shard)
    }

    pub fn allows_eviction(&self) -> bool {
        self.stored().allow_eviction
    }

    /// Changes the stored migration together with `draft`. Once for each draft.
    pub fn change(&self, draft: &mut Draft, change: impl FnOnce(&mut Stored)) {
        let mut stored = self.stored().clone();
        let live = lock(&self.live);
        stored.expected = live.expected.clone();
        let longest = &mut stored.migration.longest_hold_ms;
        *longest = (live.longest_hold.as_millis() as u64).max(*longest);
        drop(live);
        change(&mut stored);
        draft.also(stored.save());
        let current = self.stored.clone();
        draft.on_commit(move || drop(current.send_replace(stored)));
    }

    pub fn view(&self) -> Migration {
        let mut migration = self.stored().migration.clone();
        let live = lock(&self.live);
        let longest = live.longest_hold.as_millis() as u64;
        migration.longest_hold_ms = migration.longest_hold_ms.max(longest);
        if migration.state.is_finished() {
            return migration;
        }
        migration.keys_total = migration.keys_moved + live.expected.values().sum::<u64>();
        if migration.state == MigrationState::Running {
            let ahead = live.ahead.values().fold(Tally::default(), |sum, tally| sum + *tally);
            migration.keys_moved += ahead.keys;
            migration.bytes_moved += ahead.bytes;
            migration.keys_total = migration.keys_total.max(migration.keys_moved);
            migration.error = live.errors.values().next().cloned();
            migration.keys_per_sec = live.rate();
            let left = (migration.keys_total - migration.keys_moved) as f64;
            migration.seconds_left =
                Some((left / live.rate() * 10.0).round() / 10.0).filter(|s| s.is_finite());
        }
        migration
    }

    /// Forgets the last run's progress and errors.
    pub fn begin(&self, expected: BTreeMap<ShardId, u64>) {
        let mut live = lock(&self.live);
        let (longest_hold, since) = (live.longest_hold, Some(Instant::now()));
        *live = Live { expected, longest_hold, since, ..Live::default() };
        self.given_up.send_replace(false);
    }

    pub fn give_up(&self) {
        self.given_up.send_replace(true);
    }

    pub fn check(&self) -> Result<(), Failure> {
        let goes_on = self.state() == MigrationState::Running && !*self.given_up.borrow();
        if goes_on { Ok(()) } else { Err(Failure::Stopped) }
    }

    /// Drops `work` as soon as the migration is paused, cancelled or given up.
    pub async fn unless_stopped<T>(
        &self,
        work: impl Future<Output = Result<T, Failure>>,
    ) -> Result<T, Failure> {
        let (mut stored, mut given_up) = (self.stored.subscribe(), self.given_up.subscribe());
        tokio::select! {
            biased;
            _ = stored.wait_for(|s| s.migration.state != MigrationState::Running) => Err(Failure::Stopped),
            _ = given_up.wait_for(|given_up| *given_up) => Err(Failure::Stopped),
            outcome = work => outcome,
        }
    }

    fn rate_limit(&self) -> Option<u64> {
        self.stored().migration.max_keys_per_sec
    }

    /// The most keys to copy at once: a twentieth of a second's worth.
    pub fn stride(&self) -> usize {
        self.rate_limit().map_or(usize::MAX, |rate| (rate / 20).clamp(1, 1 << 20) as usize)
    }

    /// Waits until the throttle allows `keys` more.
    pub async fn pace(&self, keys: usize) {
        self.throttle.admit(keys, || self.rate_limit()).await;
    }

    pub fn expect(&self, source: &ShardId, keys: u64) {
        lock(&self.live).expected.insert(source.clone(), keys);
    }

    pub fn copied(&self, source: &ShardId, tally: Tally) {
        let (mut live, now) = (lock(&self.live), Instant::now());
        let ahead = live.ahead.entry(source.clone()).or_default();
        *ahead = *ahead + tally;
        match live.recent.back_mut() {
            Some((at, keys)) if now - *at < Duration::from_millis(100) => *keys += tally.keys,
            _ => live.recent.push_back((now, tally.keys)),
        }
        while live.recent.pop_front_if(|(at, _)| now - *at > RATE_WINDOW).is_some() {}
    }

    pub fn lost_copies(&self, source: &ShardId) {
        lock(&self.live).ahead.remove(source);
    }

    pub fn handed_over(&self, draft: &mut Draft, parcel: &Parcel, tally: Tally) {
        self.change(draft, |stored| {
            stored.migration.slots_moved += parcel.slots.len() as u64;
            stored.migration.keys_moved += tally.keys;
            stored.migration.bytes_moved += tally.bytes;
            let expected = stored.expected.entry(parcel.source.clone()).or_default();
            *expected = expected.saturating_sub(tally.keys);
        });
        let (live, source) = (self.live.clone(), parcel.source.clone());
        draft.on_commit(move || {
            let mut live = lock(&live);
            live.errors.remove(&source);
            let expected = live.expected.entry(source.clone()).or_default();
            *expected = expected.saturating_sub(tally.keys);
            let ahead = live.ahead.entry(source).or_default();
            ahead.keys = ahead.keys.saturating_sub(tally.keys);
            ahead.bytes = ahead.bytes.saturating_sub(tally.bytes);
        });
    }

    /// Cleaning finds the true number of keys: first copies miss those that came or went later.
    pub fn recount(&self, draft: &mut Draft, counted: u64, found: u64) {
        self.change(draft, |Stored { migration, .. }| {
            migration.keys_moved = (migration.keys_moved + found).saturating_sub(counted);
        });
    }

    pub fn held_for(&self, time: Duration) {
        let mut live = lock(&self.live);
        live.longest_hold = live.longest_hold.max(time);
    }

    /// Returns whether this is news.
    pub fn set_error(&self, source: &ShardId, error: Option<String>) -> bool {
        let errors = &mut lock(&self.live).errors;
        let before = errors.remove(source);
        errors.extend(error.clone().map(|error| (source.clone(), error)));
        before != error
    }
}

impl Live {
    fn rate(&self) -> f64 {
        let span = self.since.map_or(RATE_WINDOW, |since| since.elapsed());
        let span = span.clamp(Duration::from_millis(100), RATE_WINDOW);
        let recent = self.recent.iter().filter(|(at, _)| at.elapsed() <= RATE_WINDOW);
        (recent.map(|(_, keys)| keys).sum::<u64>() as f64 / span.as_secs_f64() * 10.0).round()
            / 10.0
    }
}

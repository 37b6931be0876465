//! Accepting migrations, and changing their course.

use std::{sync::Arc, time::Duration};

use slotwise_topology::{Epoch, Map, ShardId, SlotSet};
use tokio::time::timeout;

use super::{
    Migration, MigrationState, Transfer,
    job::{Job, Stored},
    preflight,
};
use crate::{
    Problem, clock,
    plane::{Plane, lock},
    settings::within,
};

const MOST_UNFINISHED: usize = 256;
const KEPT_FINISHED: i64 = 1000;
const MOST_KEYS_PER_SEC: u64 = 1_000_000_000;
/// How long a pause or a cancel waits for the mover to stop and tidy up before it answers.
const WIND_DOWN: Duration = Duration::from_secs(10);

/// A request to move slots.
#[derive(Clone, Debug, Default)]
pub struct Order {
    /// Each target with its slots, wherever they are now.
    pub slots: Vec<(ShardId, SlotSet)>,
    /// Refuses the order if the map is no longer at this epoch.
    pub epoch: Option<Epoch>,
    pub max_keys_per_sec: Option<u64>,
    /// Goes on although a target evicts keys, the moved ones perhaps among them.
    pub allow_eviction: bool,
    pub reason: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    Pause,
    Resume,
    Cancel,
    Throttle(Option<u64>),
}

/// The slots of `wanted` that are not yet where they should be.
pub fn transfers(map: &Map, wanted: &[(ShardId, SlotSet)]) -> Vec<Transfer> {
    let mut moves: Vec<Transfer> = Vec::new();
    for source in &map.shards {
        let first = moves.len();
        for (to, slots) in
            wanted.iter().filter(|(to, slots)| *to != source.id && slots.intersects(&source.slots))
        {
            let slots = slots & &source.slots;
            match moves[first..].iter_mut().find(|transfer| transfer.to == *to) {
                Some(transfer) => transfer.slots |= &slots,
                None => moves.push(Transfer { from: source.id.clone(), to: to.clone(), slots }),
            }
        }
    }
    moves
}

pub async fn submit(plane: &Plane, order: Order) -> Result<Migration, Problem> {
    check_throttle(order.max_keys_per_sec)?;
    let map = plane.map();
    check_order(&map, &order)?;
    let expected =
        preflight::check(plane, &foreseen(plane, &map, &order), order.allow_eviction).await?;

    let mut draft = plane.cluster.edit().await;
    // The order was good when it came. Only a change of owners can have spoilt it since.
    let same_owners = draft
        .map
        .shards
        .iter()
        .map(|s| (&s.id, &s.slots))
        .eq(map.shards.iter().map(|s| (&s.id, &s.slots)));
    if !same_owners {
        check_order(&draft.map, &order)?;
    }
    if lock(&plane.migrations.jobs).len() >= MOST_UNFINISHED {
        let why =
            format!("{MOST_UNFINISHED} migrations are unfinished; wait for some, or cancel them");
        return Err(Problem::conflict(why));
    }
    let last: Option<i64> =
        sqlx::query_scalar("SELECT max(id) FROM migrations").fetch_one(&plane.store.pool).await?;
    let id = last.unwrap_or(0) + 1;
    let mut migration =
        Migration::new(id as u64, order.reason.clone(), foreseen(plane, &draft.map, &order));
    migration.max_keys_per_sec = order.max_keys_per_sec;
    let (wanted, allow_eviction) = (order.slots, order.allow_eviction);
    let mut stored =
        Stored { migration, wanted, allow_eviction, new_targets: Default::default(), expected };
    let slots = stored.slots();
    let overlaps =
        plane.migrations.jobs().iter().any(|job| job.stored().slots().intersects(&slots));
    if stored.migration.moves.is_empty() && !overlaps {
        stored.migration.finish(MigrationState::Done);
    }
    draft.also(stored.save());
    draft.also(
        sqlx::query("DELETE FROM migrations WHERE finished AND id <= ?").bind(id - KEPT_FINISHED),
    );
    let (job, jobs) = (Arc::new(Job::new(stored)), plane.migrations.jobs.clone());
    let listed = job.clone();
    draft.on_commit(move || drop(lock(&jobs).insert(listed.id, listed)));
    draft.commit().await?;
    plane.migrations.schedule().await;
    Ok(job.view())
}

/// The moves as they will be once the migrations ahead in the queue are done.
fn foreseen(plane: &Plane, map: &Map, order: &Order) -> Vec<Transfer> {
    let mut map = map.clone();
    for job in plane.migrations.jobs().iter().filter(|job| !job.state().is_finished()) {
        job.stored().wanted.iter().for_each(|(to, slots)| map.transfer(slots, to));
    }
    transfers(&map, &order.slots)
}

fn check_order(map: &Map, order: &Order) -> Result<(), Problem> {
    if let Some(epoch) = order.epoch.filter(|epoch| *epoch != map.epoch) {
        return Err(Problem::conflict(format!(
            "the plan was made at epoch {epoch}, and the map is now at epoch {}; make a new plan",
            map.epoch
        )));
    }
    let mut taken = SlotSet::new();
    for (to, slots) in &order.slots {
        map.shard(to).ok_or_else(|| Problem::no_shard(to))?;
        if taken.intersects(slots) {
            return Err(Problem::invalid(format!("slots {:.100} are named twice", &taken & slots)));
        }
        taken |= slots;
    }
    Ok(())
}

fn check_throttle(keys_per_sec: Option<u64>) -> Result<(), Problem> {
    keys_per_sec.map_or(Ok(()), |rate| within("max_keys_per_sec", rate, 1, MOST_KEYS_PER_SEC))
}

/// Asking for the state that a migration is already in changes nothing, and succeeds.
pub async fn change(plane: &Plane, id: u64, change: Change) -> Result<Migration, Problem> {
    use MigrationState::{Cancelled, Paused, Queued, Running};
    if let Change::Throttle(rate) = change {
        check_throttle(rate)?;
    }
    let mut draft = plane.cluster.edit().await;
    let job = lock(&plane.migrations.jobs).get(&id).cloned();
    let Some(job) = job.filter(|job| !job.state().is_finished()) else {
        let migration = plane.migrations.find(id).await?;
        if (change, migration.state) == (Change::Cancel, Cancelled) {
            return Ok(migration);
        }
        let state = migration.state.name();
        return Err(Problem::conflict(format!(
            "migration {id} has ended as {state}; start a new one"
        )));
    };
    let (kind, what) = match (change, job.state()) {
        (Change::Pause, Paused) | (Change::Resume, Queued | Running) => return Ok(job.view()),
        (Change::Pause, _) => ("migration_paused", "was paused".into()),
        (Change::Resume, _) => ("migration_resumed", "was resumed".into()),
        (Change::Cancel, _) => ("migration_cancelled", "was cancelled".into()),
        (Change::Throttle(None), _) => ("migration_throttled", "is no longer throttled".into()),
        (Change::Throttle(Some(rate)), _) => {
            ("migration_throttled", format!("is limited to {rate} keys a second"))
        }
    };
    job.change(&mut draft, |Stored { migration, .. }| match change {
        Change::Pause => migration.state = Paused,
        Change::Resume => migration.state = Queued,
        Change::Cancel => migration.finish(Cancelled),
        Change::Throttle(rate) => migration.max_keys_per_sec = rate,
    });
    draft.commit().await?;
    plane.events.record(kind, format!("migration {id} {what}"));
    if matches!(change, Change::Pause | Change::Cancel) {
        let mut active = job.active.subscribe();
        let _ = timeout(WIND_DOWN, active.wait_for(|active| !active)).await;
    }
    plane.migrations.schedule().await;
    Ok(job.view())
}

impl Migration {
    fn new(id: u64, reason: String, moves: Vec<Transfer>) -> Self {
        Self {
            id,
            state: MigrationState::Queued,
            reason,
            slots_total: moves.iter().map(|transfer| transfer.slots.len() as u64).sum(),
            moves,
            slots_moved: 0,
            keys_moved: 0,
            keys_total: 0,
            bytes_moved: 0,
            max_keys_per_sec: None,
            keys_per_sec: 0.0,
            seconds_left: None,
            longest_hold_ms: 0,
            error: None,
            created_at_ms: clock::now_ms(),
            started_at_ms: None,
            finished_at_ms: None,
        }
    }

    pub fn finish(&mut self, state: MigrationState) {
        (self.state, self.keys_total, self.finished_at_ms) =
            (state, self.keys_moved, Some(clock::now_ms()));
    }
}

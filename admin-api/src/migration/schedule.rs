//! Starts each migration when its turn comes, and has leftover copies swept.
//!
//! One task at a time works on a shard. That is what makes it safe to delete a shard's keys in
//! slots that it does not own: nobody is moving those slots there meanwhile.

use std::{
    collections::{BTreeSet, HashMap},
    sync::Arc,
    time::Duration,
};

use slotwise_topology::{ShardId, SlotSet};
use tokio::{
    task::{self, JoinSet},
    time::{Instant, sleep},
};

use super::{
    MigrationState,
    job::{Job, Stored},
    queue::transfers,
    run,
};
use crate::{
    Problem, clock,
    mover::sweep,
    plane::{Plane, lock},
    problem::counted,
};

const MOST_RUNNING: usize = 4;
const SWEEP_RETRY: Duration = Duration::from_secs(5);

struct Scheduler {
    plane: Arc<Plane>,
    tasks: JoinSet<()>,
    work: HashMap<task::Id, Work>,
    swept_at: HashMap<ShardId, Instant>,
}

struct Work {
    shards: BTreeSet<ShardId>,
    job: Option<Arc<Job>>,
}

/// Each request is answered after a pass over the queue.
pub async fn run(plane: Arc<Plane>) {
    let mut requests = plane.migrations.requests.lock().await;
    let (tasks, work, swept_at) = Default::default();
    let mut scheduler = Scheduler { plane: plane.clone(), tasks, work, swept_at };
    let mut asker = None;
    loop {
        if let Err(problem) = scheduler.start_migrations().await {
            tracing::warn!("a migration could not be started: {problem}");
        }
        scheduler.start_sweeps();
        drop(asker.take());
        tokio::select! {
            request = requests.recv() => asker = request,
            Some(ended) = scheduler.tasks.join_next_with_id() => {
                let id = ended.map_or_else(|error| error.id(), |(id, ())| id);
                if let Some(job) = scheduler.work.remove(&id).and_then(|work| work.job) {
                    job.active.send_replace(false);
                }
            }
            () = sleep(Duration::from_secs(1)) => {}
        }
    }
}

impl Scheduler {
    fn is_busy(&self, shard: &ShardId) -> bool {
        self.work.values().any(|work| work.shards.contains(shard))
    }

    async fn start_migrations(&mut self) -> Result<(), Problem> {
        let plane = self.plane.clone();
        lock(&plane.migrations.jobs)
            .retain(|_, job| !job.state().is_finished() || *job.active.borrow());
        // The slots of earlier migrations, and the shards that those in the queue are waiting for.
        let (mut spoken_for, mut awaited) = (SlotSet::new(), BTreeSet::new());
        for job in plane.migrations.jobs() {
            let slots = job.stored().slots();
            let blocked = spoken_for.intersects(&slots);
            spoken_for |= &slots;
            let waits = matches!(job.state(), MigrationState::Queued | MigrationState::Running);
            if blocked || !waits || *job.active.borrow() {
                continue;
            }
            let moves = match job.stored().clone() {
                stored if stored.migration.started_at_ms.is_some() => stored.migration.moves,
                stored => transfers(&plane.map(), &stored.wanted),
            };
            let shards: BTreeSet<_> =
                moves.iter().flat_map(|t| [t.from.clone(), t.to.clone()]).collect();
            let running = self.work.values().filter(|work| work.job.is_some()).count();
            let free = running < MOST_RUNNING
                && !shards.iter().any(|shard| self.is_busy(shard) || awaited.contains(shard));
            if !free {
                awaited.extend(shards);
            } else if begin(&plane, &job, moves).await? {
                let id = self.tasks.spawn(run::run(plane.clone(), job.clone())).id();
                self.work.insert(id, Work { shards, job: Some(job) });
            }
        }
        Ok(())
    }

    /// For copies that a migration could not delete when it ended, their server being down.
    fn start_sweeps(&mut self) {
        self.swept_at.retain(|_, at| at.elapsed() < SWEEP_RETRY);
        let state = self.plane.cluster.state();
        for id in state.copies.shards() {
            let up =
                state.map.shard(id).is_some_and(|s| self.plane.backends.is_up(&s.primary.address));
            if !up || self.is_busy(id) || self.swept_at.contains_key(id) {
                continue;
            }
            self.swept_at.insert(id.clone(), Instant::now());
            let (plane, shard) = (self.plane.clone(), id.clone());
            let task = self.tasks.spawn(async move {
                let _layout = plane.layout.read().await;
                if let Err(failure) = sweep::drop_copies(&plane, &shard, &SlotSet::all()).await {
                    tracing::warn!("leftover copies could not be deleted yet: {failure}");
                }
            });
            self.work.insert(task.id(), Work { shards: [id.clone()].into(), job: None });
        }
    }
}

/// Marks the job as running, unless it was paused or cancelled in the meantime.
async fn begin(
    plane: &Plane,
    job: &Arc<Job>,
    moves: Vec<super::Transfer>,
) -> Result<bool, Problem> {
    let mut draft = plane.cluster.edit().await;
    if !matches!(job.state(), MigrationState::Queued | MigrationState::Running) {
        return Ok(false);
    }
    let first = job.stored().migration.started_at_ms.is_none();
    let owned = |id: &ShardId| draft.map.shard(id).map(|s| s.slots.clone()).unwrap_or_default();
    let new_targets =
        moves.iter().map(|t| t.to.clone()).filter(|to| owned(to).is_empty()).collect();
    let slots_moved = moves.iter().map(|t| (&t.slots & &owned(&t.to)).len() as u64).sum();
    let slots_total = moves.iter().map(|t| t.slots.len() as u64).sum();
    let mut expected = job.stored().expected.clone();
    expected.retain(|source, _| moves.iter().any(|transfer| transfer.from == *source));
    job.begin(expected);
    job.change(&mut draft, |stored: &mut Stored| {
        let migration = &mut stored.migration;
        (migration.state, migration.moves) = (MigrationState::Running, moves);
        (migration.slots_total, migration.slots_moved) = (slots_total, slots_moved);
        if first {
            migration.started_at_ms = Some(clock::now_ms());
            stored.new_targets = new_targets;
        }
    });
    let started = job.clone();
    draft.on_commit(move || started.active.send_modify(|active| *active = true));
    draft.commit().await?;
    if first {
        let (slots, reason) = (counted(slots_total, "slot"), job.view().reason);
        plane.events.record(
            "migration_started",
            format!("migration {} of {slots} started: {reason}", job.id),
        );
    }
    Ok(true)
}

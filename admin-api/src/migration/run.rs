//! Runs one migration: a lane for each source, publishing as it goes.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use futures_util::future::join_all;
use slotwise_topology::{ShardId, SlotSet};
use tokio::{
    task::JoinSet,
    time::{Instant, interval_at, sleep},
};

use super::{
    MigrationState,
    job::{Job, Stored},
};
use crate::{
    Problem,
    backend::watch,
    mover::{
        Failure, handover,
        lane::{Landing, Landings, Lane},
        sweep,
    },
    plane::Plane,
    problem::counted,
};

const LANES_AT_ONCE: usize = 4;
/// Cluster clients refresh their map this often, rather than after every wave.
const PUBLISH_EVERY: Duration = Duration::from_secs(5);

pub async fn run(plane: Arc<Plane>, job: Arc<Job>) {
    let _layout = plane.layout.read().await;
    let slots = job.stored().slots();
    let outcome = run_lanes(&plane, &job, &slots).await;
    if outcome.is_err() {
        drop_copies(&plane, &job, &slots).await;
    }
    // Whoever sees the end also sees the new counts of keys.
    watch::refresh(&plane).await;
    while let Err(problem) = conclude(&plane, &job, &slots, &outcome).await {
        tracing::warn!(migration = job.id, "its end could not be stored yet: {problem}");
        sleep(Duration::from_secs(1)).await;
    }
}

async fn run_lanes(plane: &Arc<Plane>, job: &Arc<Job>, slots: &SlotSet) -> Result<(), Failure> {
    let (moves, mut landings) = (job.moves(), Landings::new());
    for transfer in &moves {
        let empty = || Landing { untouched: SlotSet::new(), checked_on: None }.into();
        landings.entry(transfer.to.clone()).or_insert_with(empty).get_mut().untouched |=
            &transfer.slots;
    }
    let landings = Arc::new(landings);
    let mut sources: BTreeSet<ShardId> = moves.into_iter().map(|transfer| transfer.from).collect();
    let (mut lanes, mut outcome) = (JoinSet::new(), Ok(()));
    let mut publishing = interval_at(Instant::now() + PUBLISH_EVERY, PUBLISH_EVERY);
    loop {
        while lanes.len() < LANES_AT_ONCE
            && outcome.is_ok()
            && let Some(source) = sources.pop_first()
        {
            let (plane, job, landings) = (plane.clone(), job.clone(), landings.clone());
            lanes.spawn(Lane { plane, job, source, landings }.run());
        }
        tokio::select! {
            ended = lanes.join_next() => {
                let Some(ended) = ended else { return outcome };
                let ended = ended.unwrap_or_else(|error| Err(Failure::Lasting(error.to_string())));
                if let Err(failure) = ended {
                    job.give_up();
                    if matches!(outcome, Ok(()) | Err(Failure::Stopped)) {
                        outcome = Err(failure);
                    }
                }
            }
            // If this fails, so will the lanes, and they say why.
            _ = publishing.tick() => drop(publish(plane, slots).await),
        }
    }
}

async fn publish(plane: &Plane, slots: &SlotSet) -> Result<slotwise_topology::Epoch, Problem> {
    let mut draft = plane.cluster.edit().await;
    handover::publish(&mut draft, slots);
    Ok(draft.commit().await?.epoch)
}

/// Where the servers answer. The scheduler has the rest swept later.
async fn drop_copies(plane: &Plane, job: &Job, slots: &SlotSet) {
    let map = plane.map();
    let shards: BTreeSet<_> = job.moves().into_iter().flat_map(|t| [t.from, t.to]).collect();
    let up =
        |id: &&ShardId| map.shard(id).is_some_and(|s| plane.backends.is_up(&s.primary.address));
    join_all(shards.iter().filter(up).map(|shard| sweep::drop_copies(plane, shard, slots))).await;
}

async fn conclude(
    plane: &Plane,
    job: &Job,
    slots: &SlotSet,
    outcome: &Result<(), Failure>,
) -> Result<(), Problem> {
    plane.routers.wait_for(publish(plane, slots).await?).await;
    let mut draft = plane.cluster.edit().await;
    if job.state() != MigrationState::Running || *outcome == Err(Failure::Stopped) {
        return Ok(());
    }
    job.change(&mut draft, |Stored { migration, .. }| {
        migration.error = outcome.as_ref().err().map(Failure::to_string);
        migration.finish(if outcome.is_ok() {
            MigrationState::Done
        } else {
            MigrationState::Failed
        });
    });
    draft.commit().await?;
    let migration = job.view();
    let (slots, keys) =
        (counted(migration.slots_moved, "slot"), counted(migration.keys_moved, "key"));
    match outcome {
        Ok(()) => plane
            .events
            .record("migration_done", format!("migration {} moved {slots} and {keys}", job.id)),
        Err(why) => {
            let text = format!("migration {} failed after moving {slots}: {why}", job.id);
            plane.events.record("migration_failed", text);
        }
    }
    Ok(())
}

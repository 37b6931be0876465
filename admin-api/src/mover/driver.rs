//! Runs the hand-over machine against the store, the routers and the two servers.

use std::time::Duration;

use slotwise_topology::{Address, Epoch};
use tokio::time::{Instant, sleep, timeout};

use super::{
    Failure, Peer,
    copier::Copier,
    handover::{Handover, Parcel, Report, Step},
    wave::{BigKeys, Wave, Workers},
};
use crate::{
    backend::{
        fence,
        keeper::{self, Need},
    },
    plane::Plane,
    sentinel::{self, Verdict},
    standstill::{SILENCE, STORE_RETRY},
};

struct Driver<'a, 'w> {
    plane: &'a Plane,
    workers: &'a mut Workers<'w>,
    wave: &'a mut Wave,
    parcel: Parcel,
    /// How long the last copy may take, and then the replicas.
    patience: Duration,
    big_keys: BigKeys,
    confirmed: Vec<Address>,
    held_since: Instant,
}

/// Returns the epoch at which the slots changed owner, or `None` if the hand-over dragged and was
/// called off. It can then be tried again as it is.
pub async fn hand_over(
    workers: &mut Workers<'_>,
    wave: &mut Wave,
    patience: Duration,
    big_keys: BigKeys,
) -> Result<Option<Epoch>, Failure> {
    let (plane, job) = (workers.plane, workers.job);
    let _turn = job.unless_stopped(prepare(workers, wave)).await?;
    if big_keys == BigKeys::Defer && wave.has_big_keys() {
        return Ok(None);
    }
    let target = workers.copier.target.shard.clone();
    let parcel = Parcel {
        slots: wave.slots(),
        source: workers.copier.source.shard.clone(),
        target_is_new: job.is_new_target(&target),
        target,
    };
    let (confirmed, held_since) = (Vec::new(), Instant::now());
    let mut driver =
        Driver { plane, workers, wave, parcel, patience, big_keys, confirmed, held_since };
    let (mut machine, mut failure) = (Handover::new(), None);
    loop {
        if let Step::End { moved } = machine.step() {
            return failure.map_or(Ok(moved.then_some(machine.epoch())), Err);
        }
        machine.advance(driver.perform(machine.step()).await.unwrap_or_else(|error| {
            failure.get_or_insert(error);
            Report::Failed
        }));
    }
}

/// Does all that can be done before clients have to wait.
async fn prepare<'a>(
    workers: &mut Workers<'a>,
    wave: &mut Wave,
) -> Result<tokio::sync::MutexGuard<'a, ()>, Failure> {
    let plane = workers.plane;
    sync(plane, &workers.copier.source, Need::Record).await?;
    sync(plane, &workers.copier.target, Need::Scripts).await?;
    workers.copier.target.replicate(plane).await?;
    let turn = plane.take_turn().await?;
    wave.catch_up(workers, BigKeys::Defer).await?;
    Ok(turn)
}

async fn sync(plane: &Plane, peer: &Peer, need: Need) -> Result<(), Failure> {
    keeper::sync(plane, &peer.shard, need).await.map_err(|error| peer.failure(error))
}

/// Routers follow the Sentinels by themselves, and may have written to a primary that is not yet in
/// the map. Those that have acknowledged the hold heard of it before we ask.
async fn expect_no_failover(plane: &Plane, peer: &Peer) -> Result<(), Failure> {
    match sentinel::consult(plane, peer.shard_in(&plane.map())?).await {
        Verdict::Replaced => {
            Err(Failure::Passing(format!("the Sentinels are replacing {}", peer.label)))
        }
        Verdict::Calm | Verdict::Unsure => Ok(()),
    }
}

impl Driver<'_, '_> {
    async fn perform(&mut self, step: Step) -> Result<Report, Failure> {
        let plane = self.plane;
        match step {
            Step::Hold => {
                let mut draft = plane.cluster.edit().await;
                self.parcel.hold(&mut draft);
                let epoch = draft.commit().await?.epoch;
                self.held_since = Instant::now();
                Ok(Report::Published(epoch))
            }
            Step::Drain(epoch) | Step::Settle(epoch) => Ok(Report::Drained {
                hears_events: plane.routers.wait_for(epoch).await.hears_events,
            }),
            Step::Quiet => plane.roll_call().await.map(|_| Report::Done).map_err(Failure::from),
            Step::Commit => self.commit().await,
            Step::Release => self.release().await,
            Step::Thaw => {
                let copier = &self.workers.copier;
                let thaw = |peer| timeout(SILENCE, sync(plane, peer, Need::Record));
                // The watcher writes a record that is missed here.
                let _ = tokio::join!(thaw(&copier.target), thaw(&copier.source));
                Ok(Report::Done)
            }
            // Each piece of a big key has the backend timeout, and there may be many.
            Step::LastCopy if self.big_keys == BigKeys::Copy => self.ask_servers(step).await,
            _ => timeout(self.patience + SILENCE, self.ask_servers(step)).await.unwrap_or_else(
                |_| {
                    let copier = &self.workers.copier;
                    let (source, target) = (&copier.source.label, &copier.target.label);
                    Err(Failure::Passing(format!(
                        "{source} or {target} fell silent in a hand-over"
                    )))
                },
            ),
        }
    }

    async fn ask_servers(&mut self, step: Step) -> Result<Report, Failure> {
        let (plane, deadline) = (self.plane, Instant::now() + self.patience);
        let source = &mut self.workers.copier.source;
        let in_time = match step {
            Step::Freeze => sync(plane, source, Need::Record).await.map(|()| true)?,
            Step::Fence(epoch) => {
                let map = plane.map();
                let replicas = fence::replicas(plane, source.shard_in(&map)?, epoch);
                let primary = fence::server(plane, source.connection(), epoch);
                tokio::join!(primary, replicas).0.map_err(|error| source.failure(error))?;
                true
            }
            Step::LastCopy => self.wave.last_copy(self.workers, self.big_keys, deadline).await?,
            _ => self.confirm(deadline).await?,
        };
        Ok(if in_time { Report::Done } else { Report::Failed })
    }

    /// Returns whether the target's replicas had the copies in time.
    async fn confirm(&mut self, deadline: Instant) -> Result<bool, Failure> {
        let (plane, info) = (self.plane, self.wave.check_target(self.workers).await?);
        let Copier { source, target, .. } = &mut self.workers.copier;
        let Ok(confirmed) = target.replicas_by(plane, &info, deadline).await? else {
            return Ok(false);
        };
        target.expect_quorum(plane, confirmed.len())?;
        self.confirmed = confirmed;
        tokio::try_join!(expect_no_failover(plane, source), expect_no_failover(plane, target))?;
        Ok(true)
    }

    async fn commit(&mut self) -> Result<Report, Failure> {
        let (job, copier) = (self.workers.job, &self.workers.copier);
        let mut draft = self.plane.cluster.edit().await;
        job.check()?;
        copier.source.shard_in(&draft.map)?;
        copier.target.shard_in(&draft.map)?;
        self.parcel.commit(&mut draft, &self.confirmed);
        job.handed_over(&mut draft, &self.parcel, self.wave.tally());
        let epoch = draft.commit().await?.epoch;
        self.end_hold();
        let slots = self.parcel.slots.len() as u64;
        self.plane.migrations.count(|totals| totals.slots_moved += slots);
        Ok(Report::Published(epoch))
    }

    async fn release(&mut self) -> Result<Report, Failure> {
        let mut draft = self.plane.cluster.edit().await;
        self.parcel.release(&mut draft);
        match draft.commit().await {
            Ok(map) => {
                self.end_hold();
                Ok(Report::Published(map.epoch))
            }
            Err(problem) => {
                self.workers.job.set_error(&self.parcel.source, Some(problem.detail.clone()));
                sleep(STORE_RETRY).await;
                Err(problem.into())
            }
        }
    }

    fn end_hold(&self) {
        let held = self.held_since.elapsed();
        self.workers.job.held_for(held);
        self.plane.migrations.count(|totals| {
            totals.holds += 1;
            totals.hold_seconds += held.as_secs_f64();
        });
    }
}

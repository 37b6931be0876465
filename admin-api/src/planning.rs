//! Plans for this cluster: the pure planner, fed with what has been measured.

pub mod automatic;
pub mod view;

use std::{
    collections::VecDeque,
    sync::{Arc, Mutex},
    time::Duration,
};

use slotwise_topology::{
    Epoch, Map, ShardId, SlotSet,
    placement::{self, Goal, Measurements, Plan, PlanError, Strategy},
};
use tokio::{
    sync::Semaphore,
    time::{Instant, sleep, timeout},
};

use crate::{
    Problem,
    migration::{self, Migration, Order},
    plane::{Plane, lock},
    sample::{self, Sizes},
};

const COMPUTING_THREADS: usize = 2;
const COMPUTING_WAIT: Duration = Duration::from_secs(30);
/// How long a plan waits for the first figures of traffic or data that has only just arrived.
const MEASURING_WAIT: Duration = Duration::from_secs(3);
const SHOWN_PLANS: usize = 8;
const SHOWN_PLAN_LIFE: Duration = Duration::from_secs(300);

pub struct Planner {
    threads: Arc<Semaphore>,
    /// Measurements drift, so a plan that someone has seen and agreed to is not made again.
    shown: Mutex<VecDeque<(Instant, Epoch, Goal, Plan)>>,
    /// Held from planning a rebalance until it is submitted.
    turn: tokio::sync::Mutex<()>,
}

/// The cluster at one instant.
pub struct Snapshot {
    pub map: Arc<Map>,
    pub requests_per_sec: Vec<f64>,
    pub sizes: Sizes,
}

impl Default for Planner {
    fn default() -> Self {
        Self {
            threads: Arc::new(Semaphore::new(COMPUTING_THREADS)),
            shown: Mutex::default(),
            turn: Default::default(),
        }
    }
}

impl Planner {
    /// Runs long arithmetic where it cannot delay a hand-over.
    pub async fn compute<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Problem> {
        let busy =
            |_| Problem::unavailable("too many plans are being worked out; try again shortly");
        let thread =
            timeout(COMPUTING_WAIT, self.threads.clone().acquire_owned()).await.map_err(busy)?;
        let work = move || {
            let _thread = thread;
            work()
        };
        tokio::task::spawn_blocking(work).await.map_err(Problem::internal)
    }

    pub fn remember(&self, epoch: Epoch, goal: Goal, plan: Plan) {
        let mut shown = lock(&self.shown);
        shown.truncate(SHOWN_PLANS - 1);
        shown.push_front((Instant::now(), epoch, goal, plan));
    }

    fn recall(&self, epoch: Epoch, goal: &Goal) -> Option<Plan> {
        let shown = lock(&self.shown);
        let found = shown.iter().find(|entry| entry.1 == epoch && entry.2 == *goal);
        found.filter(|entry| entry.0.elapsed() < SHOWN_PLAN_LIFE).map(|entry| entry.3.clone())
    }
}

impl Snapshot {
    pub fn take(plane: &Plane) -> Self {
        let requests_per_sec = plane.meter.read().for_planning();
        Self { map: plane.map(), requests_per_sec, sizes: sample::sizes(plane) }
    }

    fn serves(&self, strategy: Strategy) -> bool {
        let any = |values: &[f64]| values.iter().any(|&value| value > 0.0);
        match strategy {
            Strategy::Load => any(&self.requests_per_sec),
            Strategy::Memory => any(&self.sizes.bytes) && self.sizes.unsampled.is_empty(),
            _ => true,
        }
    }

    pub fn plan(&self, goal: &Goal) -> Result<Plan, Problem> {
        if let (Strategy::Memory, Some(shard)) = (goal.strategy, self.sizes.unsampled.first()) {
            return Err(Problem::conflict(format!(
                "the keys of shard {shard} have not been sampled yet, so `memory` has nothing to go \
                 by; try again in a few seconds, and see that sample_keys_per_sec is not 0"
            )));
        }
        let measurements = Measurements {
            requests_per_sec: Some(&self.requests_per_sec),
            bytes: Some(&self.sizes.bytes),
        };
        Ok(placement::plan(&self.map, goal, measurements)?)
    }
}

impl From<PlanError> for Problem {
    fn from(error: PlanError) -> Self {
        match error {
            PlanError::UnknownShard(id) => Self::no_shard(&id),
            PlanError::NoRequests | PlanError::NoData | PlanError::NoShardLeft => {
                Self::conflict(error)
            }
            _ => Self::invalid(error),
        }
    }
}

pub async fn make(plane: &Plane, goal: Goal) -> Result<(Snapshot, Plan), Problem> {
    goal.options.check()?;
    let deadline = Instant::now() + MEASURING_WAIT;
    let mut snapshot = Snapshot::take(plane);
    while !snapshot.serves(goal.strategy) && Instant::now() < deadline {
        sleep(Duration::from_millis(250)).await;
        snapshot = Snapshot::take(plane);
    }
    plane.planner.compute(move || snapshot.plan(&goal).map(|plan| (snapshot, plan))).await?
}

/// Starts the migration that reaches `goal`. With an epoch in `terms`, it is the plan last shown
/// for that epoch.
pub async fn rebalance(plane: &Plane, goal: Goal, terms: Order) -> Result<Migration, Problem> {
    let _turn = plane.planner.turn.lock().await;
    if let Some(other) = plane.migrations.unfinished().first() {
        return Err(Problem::conflict(format!(
            "migration {} is {}, so the map is about to change; let it finish or cancel it, then plan again",
            other.id,
            other.state.name()
        )));
    }
    let reason = match goal.drain.as_slice() {
        [] => format!("rebalance ({})", goal.strategy),
        [one] => format!("drain {one} ({})", goal.strategy),
        [one, more @ ..] => format!("drain {one} and {} more ({})", more.len(), goal.strategy),
    };
    let plan = match terms.epoch.and_then(|epoch| plane.planner.recall(epoch, &goal)) {
        Some(plan) => plan,
        None => make(plane, goal).await?.1,
    };
    migration::submit(plane, Order { slots: arrivals(&plan), reason, ..terms }).await
}

/// The slots that each shard gains.
fn arrivals(plan: &Plan) -> Vec<(ShardId, SlotSet)> {
    let gains = plan
        .after
        .slots()
        .into_iter()
        .zip(plan.before.slots())
        .map(|(after, before)| &after - &before);
    let ids = plan.after.members.iter().map(|member| member.id.clone());
    ids.zip(gains).filter(|(_, slots)| !slots.is_empty()).collect()
}

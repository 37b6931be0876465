//! The state that routes and background tasks share.

use std::{
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use slotwise_topology::{Epoch, Map};
use tokio::{
    sync::{RwLock, RwLockWriteGuard},
    task::JoinSet,
    time::timeout,
};

use crate::{
    Config, Problem,
    alerts::Alerts,
    backend::{Backends, keeper::Keepers, scripts::Flushes},
    cluster::Cluster,
    events::Events,
    load::Meter,
    metrics::Answers,
    migration::Migrations,
    planning::Planner,
    replicas::Healths,
    routers::Routers,
    sample::Sample,
    sentinel::Lines,
    store::Store,
};

pub struct Plane {
    pub config: Config,
    pub store: Store,
    pub cluster: Cluster,
    pub routers: Routers,
    pub backends: Backends,
    pub keepers: Keepers,
    pub replicas: Healths,
    pub sentinels: Lines,
    pub script_flushes: Flushes,
    pub migrations: Migrations,
    pub events: Events,
    /// Read while keys are moved, and written by what needs every key to stay where it is.
    pub layout: RwLock<()>,
    /// One hold at a time, so that no request waits for two.
    pub turn: tokio::sync::Mutex<()>,
    pub meter: Meter,
    pub sample: Sample,
    pub planner: Planner,
    pub alerts: Alerts,
    pub answers: Answers,
    /// Taken while shards and replicas are added or removed, so that each check sees the last.
    pub membership: tokio::sync::Mutex<()>,
    /// A check reads every key name, so only one runs at a time.
    pub checking: tokio::sync::Mutex<()>,
    pub tasks: Mutex<JoinSet<()>>,
}

impl Plane {
    pub fn map(&self) -> Arc<Map> {
        self.cluster.map()
    }

    /// The right to hold requests.
    pub async fn take_turn(&self) -> Result<tokio::sync::MutexGuard<'_, ()>, Problem> {
        self.routers.until_grace_ends().await;
        let turn = self.turn.lock().await;
        self.cluster.refuse_if_halted().map(|()| turn)
    }

    /// Has the routers acknowledge a new epoch, though nothing has changed.
    pub async fn roll_call(&self) -> Result<Epoch, Problem> {
        let mut draft = self.cluster.edit().await;
        draft.new_epoch();
        let epoch = draft.commit().await?.epoch;
        self.routers.wait_for(epoch).await;
        Ok(epoch)
    }

    /// Keeps migrations from starting. Refuses if one is running.
    pub async fn keep_slots_still(&self) -> Result<RwLockWriteGuard<'_, ()>, Problem> {
        timeout(Duration::from_secs(1), self.layout.write()).await.map_err(|_| {
            Problem::conflict("keys are being moved; wait for the migration, or pause it")
        })
    }

    /// Runs `task` until it ends, or the control plane halts or shuts down. A halted one thereby
    /// leaves the backends, where its connections would look like a rival's.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let mut tasks = lock(&self.tasks);
        while tasks.try_join_next().is_some() {}
        let cluster = self.cluster.clone();
        tasks.spawn(async move {
            tokio::select! {
                biased;
                () = cluster.until_halted() => {}
                () = task => {}
            }
        });
    }

    pub async fn stop_tasks(&self) {
        let mut tasks = std::mem::take(&mut *lock(&self.tasks));
        tasks.shutdown().await;
    }
}

/// No holder of these locks leaves its data half changed, so poisoning tells us nothing.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

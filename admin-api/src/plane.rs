//! The state that routes and background tasks share.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use slotwise_topology::Map;
use tokio::task::JoinSet;

use crate::{
    Config, backend::Backends, cluster::Cluster, events::Events, routers::Routers, store::Store,
};

pub struct Plane {
    pub config: Config,
    pub store: Store,
    pub cluster: Cluster,
    pub routers: Routers,
    pub backends: Backends,
    pub events: Events,
    /// Taken while shards and replicas are added or removed, so that each check sees the last.
    pub membership: tokio::sync::Mutex<()>,
    pub tasks: Mutex<JoinSet<()>>,
}

impl Plane {
    pub fn map(&self) -> Arc<Map> {
        self.cluster.map()
    }

    /// Runs `task` until it ends or the control plane shuts down.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let mut tasks = lock(&self.tasks);
        while tasks.try_join_next().is_some() {}
        tasks.spawn(task);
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

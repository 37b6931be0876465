//! The control plane's own dealings with backends.

mod info;
pub mod vet;
pub mod watch;

use std::{collections::HashMap, sync::Mutex};

use slotwise_resp::{Connection, Connector, Error, Protocol};
use slotwise_topology::{Address, Endpoint, Shard};

pub use self::{info::Info, watch::Status};
use crate::{cluster::Cluster, plane::lock};

pub struct Backends {
    pub connector: Connector,
    cluster: Cluster,
    /// Tells this process's connections from those of an earlier or a rival control plane.
    run: String,
    statuses: Mutex<HashMap<Address, Status>>,
}

impl Backends {
    pub fn new(connector: Connector, cluster: Cluster) -> Self {
        let run = format!("{:012x}", fastrand::u64(..) >> 16);
        Self { connector, cluster, run, statuses: Mutex::default() }
    }

    /// A RESP2 connection for reading. `purpose` is one word, shown in `CLIENT LIST`.
    pub async fn connect(&self, endpoint: &Endpoint, purpose: &str) -> Result<Connection, Error> {
        self.connector.connect(endpoint, Protocol::Resp2, &self.name(purpose)).await
    }

    fn name(&self, purpose: &str) -> String {
        format!("slotwise:{}:admin:{}:{purpose}", self.cluster.map().cluster, self.run)
    }

    /// What the watcher last saw of a primary or replica. `None` until its first look ends.
    pub fn status(&self, address: &Address) -> Option<Status> {
        lock(&self.statuses).get(address).cloned()
    }
}

/// The primary, then the replicas.
pub fn members(shard: &Shard) -> impl Iterator<Item = &Endpoint> {
    std::iter::once(&shard.primary).chain(shard.replicas.iter().map(|replica| &replica.endpoint))
}

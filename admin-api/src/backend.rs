//! The control plane's own dealings with backends.

mod clients;
pub mod fence;
pub mod followers;
mod info;
pub mod keeper;
pub mod libraries;
pub mod scripts;
pub mod vet;
pub mod watch;
mod writer;

use std::{collections::HashMap, sync::Mutex};

use slotwise_resp::{Connection, Connector, Error, Protocol};
use slotwise_topology::{Address, Endpoint, Shard};

pub use self::{
    info::{Database, Info},
    watch::Status,
    writer::Writer,
};
use crate::{cluster::Cluster, plane::lock};

pub struct Backends {
    pub connector: Connector,
    cluster: Cluster,
    /// Tells this process's connections from those of an earlier or a rival control plane.
    run: String,
    statuses: Mutex<HashMap<Address, Status>>,
    writers: writer::InUse,
}

impl Backends {
    pub fn new(connector: Connector, cluster: Cluster) -> Self {
        let run = format!("{:012x}", fastrand::u64(..) >> 16);
        Self { connector, cluster, run, statuses: Mutex::default(), writers: Default::default() }
    }

    /// A RESP2 connection for reading. `purpose` is one word, shown in `CLIENT LIST`.
    pub async fn connect(&self, endpoint: &Endpoint, purpose: &str) -> Result<Connection, Error> {
        self.connector.connect(endpoint, Protocol::Resp2, &self.name(purpose)).await
    }

    /// A RESP3 connection, on which the server can push.
    pub async fn connect_for_pushes(
        &self,
        endpoint: &Endpoint,
        purpose: &str,
    ) -> Result<Connection, Error> {
        self.connector.connect(endpoint, Protocol::Resp3, &self.name(purpose)).await
    }

    fn name(&self, purpose: &str) -> String {
        format!("{}{}:{purpose}", self.name_of_any_run(), self.run)
    }

    fn name_of_any_run(&self) -> String {
        format!("slotwise:{}:admin:", self.cluster.map().cluster)
    }

    /// True until the watcher has found otherwise.
    pub fn is_up(&self, address: &Address) -> bool {
        lock(&self.statuses).get(address).is_none_or(Status::is_up)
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

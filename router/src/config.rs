//! A router's settings.

use std::{net::SocketAddr, path::PathBuf, sync::Arc, time::Duration};

use slotwise_topology::Secret;

#[derive(Clone)]
pub struct Config {
    /// The proxy port.
    pub listen: SocketAddr,
    /// The first cluster port.
    pub cluster_listen: SocketAddr,
    /// The host in redirects and `CLUSTER` replies; by default the one that the client reached.
    pub announce: Option<String>,
    /// Where the last map is saved.
    pub data_dir: PathBuf,
    pub workers: usize,
    /// Replicas in this zone are read first.
    pub zone: Option<String>,
    /// For a reply that is not meant to block, and for a request that waits out a hold.
    pub backend_timeout: Duration,
    /// How long requests wait for the Sentinels to replace a lost primary.
    pub failover_wait: Duration,
    /// Who may log in. With none, every client is the user `default`, which may write.
    pub users: Vec<User>,
    pub strict_slots: bool,
    pub allow_admin_commands: bool,
    /// Makes the proxy and cluster ports speak TLS.
    pub client_tls: Option<Arc<rustls::ServerConfig>>,
    /// For `rediss://` backends and Sentinels.
    pub backend_tls: Option<Arc<rustls::ClientConfig>>,
    pub limits: Limits,
}

#[derive(Clone, Debug)]
pub struct User {
    /// `AUTH password` logs in as `default`.
    pub name: String,
    pub password: Secret,
    pub access: Access,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    ReadOnly,
    ReadWrite,
}

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// One argument of a command.
    pub value_bytes: usize,
    pub arguments: usize,
    /// Clients of this router, on all ports together.
    pub connections: usize,
    /// A client's commands that are read but not yet run.
    pub input_bytes: usize,
    /// Commands queued between `MULTI` and `EXEC`.
    pub transaction_bytes: usize,
    /// Replies and messages that a client has not read. Its largest value does not count.
    pub unread_bytes: usize,
    /// Requests that wait for their replies on one backend connection.
    pub backend_requests: usize,
    /// The inputs that one gather command may copy between shards.
    pub gather_bytes: usize,
    /// Hot-key copies, for each worker.
    pub copy_bytes: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            value_bytes: 512 << 20,
            arguments: 16 << 20,
            connections: 50_000,
            input_bytes: 1 << 30,
            transaction_bytes: 512 << 20,
            unread_bytes: 256 << 20,
            backend_requests: 1_000_000,
            gather_bytes: 64 << 20,
            copy_bytes: 16 << 20,
        }
    }
}

//! A control plane's start-up options. What can change while it runs is in `Settings`.

use std::{path::PathBuf, sync::Arc, time::Duration};

use slotwise_topology::{Endpoint, Secret};

#[derive(Clone)]
pub struct Config {
    /// Holds the SQLite file. Created if absent.
    pub data_dir: PathBuf,
    /// The first shards. Later starts take the stored ones.
    pub backends: Vec<Endpoint>,
    /// Databases to pin, on the first start only.
    pub pinned_dbs: Vec<u32>,
    pub sentinels: Vec<Endpoint>,
    /// Shown in the topology while no router is live.
    pub first_cluster_port: u16,
    pub backend_timeout: Duration,
    /// For `rediss://` backends and Sentinels.
    pub backend_tls: Option<Arc<rustls::ClientConfig>>,
    pub admin_token: Option<Secret>,
    /// Names that HTTP clients may call this server by, besides `localhost` and IP addresses.
    pub allowed_hosts: Vec<String>,
    pub max_http_body_bytes: usize,
    /// For the key names and values that all running migrations hold together.
    pub mover_memory_bytes: usize,
    /// A router's saved `map.json`, to rebuild the map from when the SQLite file is lost or old.
    pub recover_from: Option<PathBuf>,
}

impl Config {
    pub fn new(data_dir: impl Into<PathBuf>) -> Self {
        Self {
            data_dir: data_dir.into(),
            backends: Vec::new(),
            pinned_dbs: Vec::new(),
            sentinels: Vec::new(),
            first_cluster_port: 7100,
            backend_timeout: Duration::from_secs(10),
            backend_tls: None,
            admin_token: None,
            allowed_hosts: Vec::new(),
            max_http_body_bytes: 1 << 20,
            mover_memory_bytes: 256 << 20,
            recover_from: None,
        }
    }
}

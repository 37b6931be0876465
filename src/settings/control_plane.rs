//! The control plane's settings. Those of the whole cluster are in its database instead.

use std::path::PathBuf;

use anyhow::Result;
use clap::{Args, value_parser};
use slotwise_admin_api::Config;
use slotwise_topology::Endpoint;

use super::{
    Process,
    values::{self, Size, Unquoted},
};

/// The servers that a control plane is given. `dev` starts its own.
#[derive(Args, Default)]
#[command(next_help_heading = "Backends")]
pub struct Servers {
    /// A first shard, as host:port or a redis:// or rediss:// URL. Repeats. Read on the first
    /// start only
    #[arg(long, value_name = "SERVER", value_delimiter = ',', value_parser = Unquoted(values::endpoint))]
    pub backend: Vec<Endpoint>,
    /// A Sentinel that fails shards over. Repeats
    #[arg(long, value_name = "SERVER", value_delimiter = ',', value_parser = Unquoted(values::endpoint))]
    pub sentinel: Vec<Endpoint>,
}

#[derive(Args)]
#[command(next_help_heading = "Control plane")]
pub struct ControlPlane {
    /// Keep all keys of this database in one slot. Repeats. Read on the first start only
    #[arg(long, value_name = "N", value_delimiter = ',', value_parser = value_parser!(u32).range(1..))]
    pub pin_db: Vec<u32>,
    /// The memory that migrations may use for their lists of keys
    #[arg(long, value_name = "SIZE", default_value_t = Size(Config::new("").mover_memory_bytes))]
    pub mover_memory: Size,
    /// A host name by which browsers and the command line reach the API. Repeats. localhost and
    /// IP addresses always work
    #[arg(long, value_name = "NAME", value_delimiter = ',', value_parser = values::host)]
    pub http_host: Vec<String>,
    /// The longest body of a request to the API
    #[arg(long, value_name = "SIZE", default_value_t = Size(Config::new("").max_http_body_bytes))]
    pub max_http_body: Size,
    /// Rebuild a lost or outdated map from a router's saved map.json
    #[arg(long, value_name = "FILE")]
    pub recover_from: Option<PathBuf>,
}

impl ControlPlane {
    pub fn config(&self, process: &Process, servers: &Servers) -> Result<Config> {
        let mut config = Config::new(process.data_dir.clone());
        config.admin_token = process.http.token.read()?;
        if config.admin_token.is_none() {
            let address = process.http.control_plane_address();
            process.refuse_unprotected("http", address, "--admin-token")?;
        }
        config.backends = servers.backend.clone();
        config.sentinels = servers.sentinel.clone();
        config.pinned_dbs = self.pin_db.clone();
        config.backend_timeout = process.backends.backend_timeout;
        config.backend_tls = Some(process.backends.tls()?);
        config.mover_memory_bytes = self.mover_memory.0;
        config.allowed_hosts = self.http_host.clone();
        config.max_http_body_bytes = self.max_http_body.0;
        config.recover_from = self.recover_from.clone();
        Ok(config)
    }
}

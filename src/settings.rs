//! Every setting, defined once. [`sources`] makes each a flag, a variable and a key of the file.

mod control_plane;
mod file;
mod router;
mod secrets;
pub mod sources;
pub mod values;

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use anyhow::{Result, bail};
use clap::Args;
use slotwise_topology::Secret;

use self::values::{AdminUrl, Unquoted, duration, listen};
pub use self::{
    control_plane::{ControlPlane, Servers},
    router::Router,
};
use crate::{logs, tls};

/// What every long-running process takes.
#[derive(Args)]
pub struct Process {
    /// A TOML file of settings, named as these flags are
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Holds the control plane's database and a router's last map; created if absent
    #[arg(long, value_name = "DIR", default_value = "./slotwise-data")]
    pub data_dir: PathBuf,
    /// The least important logs to print
    #[arg(long, value_name = "LEVEL", default_value = "info", value_parser = logs::level())]
    pub log_level: tracing::Level,
    /// How logs are written to standard error
    #[arg(long, value_name = "FORMAT", default_value = "text")]
    pub log_format: logs::Format,
    /// Listen beyond loopback even with no password or token
    #[arg(long)]
    pub allow_unprotected: bool,
    #[command(flatten)]
    pub http: Http,
    #[command(flatten)]
    pub backends: Backends,
}

#[derive(Args)]
#[command(next_help_heading = "HTTP")]
pub struct Http {
    /// Serves /metrics, /healthz and /readyz, and on the control plane the API and dashboard
    /// [default: 127.0.0.1:8380, and port 8381 for `router`]
    #[arg(long, value_name = "ADDRESS", value_parser = listen)]
    pub http: Option<SocketAddr>,
    /// A PEM certificate chain that turns the HTTP port into HTTPS
    #[arg(long, value_name = "FILE")]
    pub http_tls_cert: Option<PathBuf>,
    /// The PEM key of --http-tls-cert
    #[arg(long, value_name = "FILE")]
    pub http_tls_key: Option<PathBuf>,
    #[command(flatten)]
    pub token: Token,
}

#[derive(Args)]
pub struct Token {
    /// The bearer token of the API and of the routers' link
    #[arg(long, global = true, value_name = "TOKEN", value_parser = Unquoted(secrets::token))]
    admin_token: Option<Secret>,
    /// A file that holds the token
    #[arg(long, global = true, value_name = "FILE")]
    admin_token_file: Option<PathBuf>,
}

#[derive(Args)]
#[command(next_help_heading = "Backends")]
pub struct Backends {
    /// The longest wait for a reply that is not meant to block
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = duration)]
    pub backend_timeout: Duration,
    /// PEM authorities to trust for rediss:// servers, in place of the system's
    #[arg(long, value_name = "FILE")]
    backend_tls_ca: Option<PathBuf>,
    /// A PEM certificate chain to show to servers that ask for one
    #[arg(long, value_name = "FILE")]
    backend_tls_cert: Option<PathBuf>,
    /// The PEM key of --backend-tls-cert
    #[arg(long, value_name = "FILE")]
    backend_tls_key: Option<PathBuf>,
}

/// How to reach a control plane.
#[derive(Args)]
pub struct Admin {
    /// The control plane's URL
    #[arg(long, global = true, value_name = "URL", default_value = "http://127.0.0.1:8380", value_parser = Unquoted(AdminUrl::parse))]
    pub admin: AdminUrl,
    /// PEM authorities to trust for an https:// control plane, in place of the system's
    #[arg(long, global = true, value_name = "FILE")]
    pub admin_tls_ca: Option<PathBuf>,
}

impl Process {
    fn refuse_unprotected(&self, flag: &str, address: SocketAddr, guard: &str) -> Result<()> {
        if !address.ip().to_canonical().is_loopback() && !self.allow_unprotected {
            bail!(
                "--{flag} {address} can be reached from other machines, and nothing guards it; \
                 set {guard}, or pass --allow-unprotected if the network is trusted"
            );
        }
        Ok(())
    }
}

impl Http {
    pub fn control_plane_address(&self) -> SocketAddr {
        self.http.unwrap_or(([127, 0, 0, 1], 8380).into())
    }

    pub fn router_address(&self) -> SocketAddr {
        self.http.unwrap_or(([127, 0, 0, 1], 8381).into())
    }

    pub fn tls(&self) -> Result<Option<tls::Server>> {
        let identity = tls::Identity::read("http-tls", &self.http_tls_cert, &self.http_tls_key)?;
        identity.map(|identity| tls::server(identity, None)).transpose()
    }
}

impl Token {
    pub fn read(&self) -> Result<Option<Secret>> {
        secrets::given_or_read(&self.admin_token, &self.admin_token_file, secrets::token)
    }
}

impl Backends {
    fn tls(&self) -> Result<tls::Client> {
        let (cert, key) = (&self.backend_tls_cert, &self.backend_tls_key);
        tls::client(self.backend_tls_ca.as_deref(), tls::Identity::read("backend-tls", cert, key)?)
    }
}

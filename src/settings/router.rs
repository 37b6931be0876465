//! A router's settings.

use std::{net::SocketAddr, num::NonZero, path::PathBuf, time::Duration};

use anyhow::{Result, bail};
use clap::{Args, value_parser};
use slotwise_router::{Access, Limits, User};
use slotwise_topology::Secret;

use super::{
    Process, secrets,
    values::{Size, Unquoted, count, duration, host, listen},
};
use crate::tls;

#[derive(Args)]
#[command(next_help_heading = "Router")]
pub struct Router {
    /// The proxy port, which acts as one Redis
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:6380", value_parser = listen)]
    pub listen: SocketAddr,
    /// The first cluster port; each shard takes the next free one
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:7100", value_parser = listen)]
    pub cluster_listen: SocketAddr,
    /// The host named in redirects and CLUSTER replies [default: the one that the client reached]
    #[arg(long, value_name = "HOST", value_parser = host)]
    announce: Option<String>,
    /// Router threads [default: one for each core]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=1024))]
    workers: Option<u16>,
    /// This router's zone; replicas in it are read first
    #[arg(long, value_name = "NAME")]
    zone: Option<String>,
    /// How long requests wait for the Sentinels to replace a lost primary
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = duration)]
    failover_wait: Duration,
    /// Refuse every cross-slot command, as Redis Cluster does
    #[arg(long)]
    strict_slots: bool,
    /// Send CONFIG SET, DEBUG and the like to every shard
    #[arg(long)]
    allow_admin_commands: bool,
    #[command(flatten)]
    clients: Clients,
    #[command(flatten)]
    limits: RouterLimits,
}

#[derive(Args)]
#[command(next_help_heading = "Clients")]
struct Clients {
    /// The password of the user `default`
    #[arg(long, value_name = "PASSWORD", value_parser = Unquoted(secrets::password))]
    password: Option<Secret>,
    /// A file that holds the password
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
    /// A named user, as NAME:read-only:PASSWORD or NAME:read-write:PASSWORD. Repeats
    #[arg(long, value_name = "USER", value_delimiter = '\n', value_parser = Unquoted(secrets::user))]
    user: Vec<User>,
    /// A file with one such user on each line
    #[arg(long, value_name = "FILE")]
    user_file: Option<PathBuf>,
    /// A PEM certificate chain that makes the proxy and cluster ports speak TLS
    #[arg(long, value_name = "FILE")]
    tls_cert: Option<PathBuf>,
    /// The PEM key of --tls-cert
    #[arg(long, value_name = "FILE")]
    tls_key: Option<PathBuf>,
    /// Admit only clients with a certificate from these PEM authorities
    #[arg(long, value_name = "FILE")]
    tls_client_ca: Option<PathBuf>,
}

#[derive(Args)]
#[command(next_help_heading = "Limits")]
struct RouterLimits {
    /// One argument of a command
    #[arg(long, value_name = "SIZE", default_value_t = Size(Limits::default().value_bytes))]
    max_value_size: Size,
    /// Arguments of one command
    #[arg(long, value_name = "N", default_value_t = Limits::default().arguments, value_parser = count)]
    max_arguments: usize,
    /// Clients, on all ports together
    #[arg(long, value_name = "N", default_value_t = Limits::default().connections, value_parser = count)]
    max_connections: usize,
    /// A client's commands that are read but not yet run
    #[arg(long, value_name = "SIZE", default_value_t = Size(Limits::default().input_bytes))]
    max_input_size: Size,
    /// Commands queued between MULTI and EXEC
    #[arg(long, value_name = "SIZE", default_value_t = Size(Limits::default().transaction_bytes))]
    max_transaction_size: Size,
    /// Replies and messages that a client has not read
    #[arg(long, value_name = "SIZE", default_value_t = Size(Limits::default().unread_bytes))]
    max_unread_size: Size,
    /// Requests that wait for their replies on one backend connection
    #[arg(long, value_name = "N", default_value_t = Limits::default().backend_requests, value_parser = count)]
    max_backend_requests: usize,
    /// The inputs that one cross-slot command may copy between shards
    #[arg(long, value_name = "SIZE", default_value_t = Size(Limits::default().gather_bytes))]
    max_gather_size: Size,
    /// Hot-key copies, for each worker
    #[arg(long, value_name = "SIZE", default_value_t = Size(Limits::default().copy_bytes))]
    max_copies_size: Size,
}

impl Router {
    pub fn config(&self, process: &Process) -> Result<slotwise_router::Config> {
        let users = self.clients.users()?;
        if users.is_empty() && self.clients.tls_client_ca.is_none() {
            process.refuse_unprotected("listen", self.listen, "--password")?;
            process.refuse_unprotected("cluster-listen", self.cluster_listen, "--password")?;
        }
        let cores = || std::thread::available_parallelism().map_or(1, NonZero::get);
        Ok(slotwise_router::Config {
            listen: self.listen,
            cluster_listen: self.cluster_listen,
            announce: self.announce.clone(),
            data_dir: process.data_dir.clone(),
            workers: self.workers.map_or_else(cores, usize::from),
            zone: self.zone.clone(),
            backend_timeout: process.backends.backend_timeout,
            failover_wait: self.failover_wait,
            users,
            strict_slots: self.strict_slots,
            allow_admin_commands: self.allow_admin_commands,
            client_tls: self.clients.tls()?,
            backend_tls: Some(process.backends.tls()?),
            limits: self.limits.values(),
        })
    }
}

impl Clients {
    fn users(&self) -> Result<Vec<User>> {
        let mut users = self.user.clone();
        if let Some(path) = &self.user_file {
            users.extend(secrets::read_users(path)?);
        }
        let password =
            secrets::given_or_read(&self.password, &self.password_file, secrets::password)?;
        users.extend(password.map(|password| User {
            name: "default".into(),
            password,
            access: Access::ReadWrite,
        }));
        for (at, user) in users.iter().enumerate() {
            if users[..at].iter().any(|earlier| earlier.name == user.name) {
                bail!("the user {:?} is defined twice (--password defines \"default\")", user.name);
            }
        }
        Ok(users)
    }

    fn tls(&self) -> Result<Option<tls::Server>> {
        match tls::Identity::read("tls", &self.tls_cert, &self.tls_key)? {
            Some(identity) => tls::server(identity, self.tls_client_ca.as_deref()).map(Some),
            None if self.tls_client_ca.is_some() => {
                bail!("--tls-client-ca needs --tls-cert and --tls-key")
            }
            None => Ok(None),
        }
    }
}

impl RouterLimits {
    fn values(&self) -> Limits {
        Limits {
            value_bytes: self.max_value_size.0,
            arguments: self.max_arguments,
            connections: self.max_connections,
            input_bytes: self.max_input_size.0,
            transaction_bytes: self.max_transaction_size.0,
            unread_bytes: self.max_unread_size.0,
            backend_requests: self.max_backend_requests,
            gather_bytes: self.max_gather_size.0,
            copy_bytes: self.max_copies_size.0,
        }
    }
}

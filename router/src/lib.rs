//! The data plane: takes Redis clients' commands to the shards that own their keys.
//!
//! ```text
//!  client ─▶ frontend::read_client ─▶ route::dispatch ─▶ route::forward ─▶ backend::flush_link ─▶ shard
//!                 scans frames          finds the slot     copies the bytes    one write per turn      │
//!                                            │                                                         │
//!                          held? ◀───────────┴──────────▶ task::spawn                                  │
//!                     frontend::park                 commands with several steps                       │
//!                                                                                                      ▼
//!  client ◀─ frontend::flush_client ◀─ Replies::fill ◀─ backend::deliver ◀──────────── backend::read_link
//!              one write per turn      restores the order
//! ```
//!
//! Each [`worker`] thread runs that loop over its own clients and backend connections. The tasks
//! in [`control`] run on the caller's tokio runtime: they accept, dial, and follow the map.

mod backend;
mod command;
mod config;
mod control;
mod copies;
mod frontend;
mod hold;
mod hub;
mod outbox;
mod route;
mod scripts;
mod socket;
mod stats;
mod task;
mod verb;
mod view;
mod worker;

use std::{
    io,
    net::SocketAddr,
    pin::Pin,
    sync::{Arc, Mutex, atomic::Ordering},
    time::Duration,
};

pub use config::{Access, Config, Limits, User};
use slotwise_topology::{Epoch, link};
use tokio::task::JoinSet;

use crate::hub::{Hub, lock};

/// The way to the control plane.
pub trait ControlLink: Send + Sync + 'static {
    fn send(
        &self,
        request: link::Request,
    ) -> Pin<Box<dyn Future<Output = Result<link::Answer, String>> + Send + '_>>;
}

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(
        "cannot listen on {0}: {1}; stop what uses it, or choose another address with --listen"
    )]
    Listen(SocketAddr, io::Error),
    #[error("cannot start a worker thread: {0}")]
    Worker(io::Error),
    #[error("{0}")]
    SavedMap(String),
}

#[derive(Clone)]
pub struct Router {
    hub: Arc<Hub>,
    listeners: Arc<Mutex<JoinSet<()>>>,
    followers: Arc<Mutex<JoinSet<()>>>,
}

impl Router {
    /// Binds the proxy port and starts the workers. Does not wait for a map.
    pub async fn start(config: Config, link: Arc<dyn ControlLink>) -> Result<Self, StartError> {
        let saved =
            control::saved_map::load(&config.data_dir).await.map_err(StartError::SavedMap)?;
        let proxy = control::listen::bind(config.listen)
            .map_err(|error| StartError::Listen(config.listen, error))?;
        let hub = worker::start_all(config, link).map_err(StartError::Worker)?;
        let listeners = control::listen::start(&hub, proxy);
        let followers = control::start(&hub, saved);
        Ok(Self {
            hub,
            listeners: Arc::new(listeners.into()),
            followers: Arc::new(followers.into()),
        })
    }

    /// Whether it has a map and is not shutting down.
    pub fn is_ready(&self) -> bool {
        self.hub.ready.load(Ordering::Relaxed)
    }

    /// OpenMetrics text.
    pub fn metrics(&self) -> String {
        stats::metrics::render(&self.hub)
    }

    /// Takes no new client or command, finishes those in flight, and tells the control plane.
    pub async fn shutdown(&self) {
        let mut listeners = std::mem::take(&mut *lock(&self.listeners));
        listeners.shutdown().await;
        self.hub.acknowledge_ports(Epoch(u64::MAX));
        self.hub.ready.store(false, Ordering::Relaxed);
        self.hub.workers.iter().for_each(|worker| worker.send(worker::Worker::wind_down));
        let finished = async {
            while self.hub.connections() > 0 {
                tokio::time::sleep(Duration::from_millis(5)).await;
            }
        };
        let finished =
            tokio::time::timeout(self.hub.config.backend_timeout, finished).await.is_ok();
        lock(&self.followers).abort_all();
        if finished {
            let _ =
                tokio::time::timeout(Duration::from_secs(1), self.hub.ask(link::Message::Leave))
                    .await;
        }
        self.hub.workers.iter().for_each(|worker| worker.send(worker::Worker::stop));
    }
}

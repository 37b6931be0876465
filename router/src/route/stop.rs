//! Why a command was not sent.

use std::time::Duration;

use slotwise_topology::{ShardId, Slot};

use crate::{Config, view::View};

pub enum Stop {
    /// This error is its reply.
    Error(String),
    /// It is tried again when the client's earlier requests have been answered.
    Drain,
    /// It is tried again when something changes, for a bounded time.
    Wait(Obstacle),
}

/// The last three carry a backend's title.
pub enum Obstacle {
    Slot(Slot),
    Shard(ShardId),
    /// The command is for all keys, and some are held.
    Keyspace,
    Dial(String),
    Backlog(String),
    Failover(String),
}

impl From<String> for Stop {
    fn from(error: String) -> Self {
        Self::Error(error)
    }
}

impl From<&str> for Stop {
    fn from(error: &str) -> Self {
        Self::Error(error.into())
    }
}

impl Stop {
    /// For a command that cannot wait.
    pub fn into_error(self) -> String {
        match self {
            Self::Error(error) => error,
            _ => "ERR the command cannot run just now, and was not sent".into(),
        }
    }
}

impl Obstacle {
    pub fn is_hold(&self) -> bool {
        matches!(self, Self::Slot(_) | Self::Shard(_) | Self::Keyspace)
    }

    pub fn patience(&self, config: &Config) -> Duration {
        match self {
            Self::Failover(_) => config.failover_wait,
            _ => config.backend_timeout,
        }
    }

    pub fn timed_out(&self, view: &View, waited: Duration) -> String {
        let what = match self {
            _ if view.map.shards.is_empty() => {
                "the router has no slot map yet (is the control plane running?)".into()
            }
            Self::Slot(slot) => {
                format!("slot {slot} is still in hand-over (is the control plane running?)")
            }
            Self::Shard(shard) => format!(
                "shard {shard} is still changing its primary (is the control plane running?)"
            ),
            Self::Keyspace => {
                "some slots are still in hand-over (is the control plane running?)".into()
            }
            Self::Dial(backend) => format!("there is still no connection to {backend}"),
            Self::Backlog(backend) => format!("{backend} is still not reading its requests"),
            Self::Failover(backend) => {
                format!("{backend} is down, and the Sentinels have not replaced it")
            }
        };
        format!("ERR after {waited:?}, {what}; the command was not sent")
    }
}

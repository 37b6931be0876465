//! One kept connection to each Sentinel.

use std::{
    collections::HashMap,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use slotwise_resp::{Connection, Error, Frame, Reply};
use slotwise_topology::{Address, Endpoint};
use tokio::time::timeout;

use crate::plane::{Plane, lock};

const PATIENCE: Duration = Duration::from_millis(750);

#[derive(Default)]
pub struct Lines(Mutex<HashMap<Endpoint, Arc<Line>>>);

#[derive(Default)]
struct Line {
    /// Taken out while in use, so that a caller who gives up leaves no reply half read.
    connection: tokio::sync::Mutex<Option<Connection>>,
    silent: AtomicBool,
}

/// A primary as one Sentinel sees it.
#[derive(Clone, Debug)]
pub struct Watched {
    pub name: String,
    pub address: Address,
    pub config_epoch: u64,
    pub down_after_ms: u32,
    pub quorum: usize,
    pub down: bool,
    pub failing_over: bool,
}

impl Lines {
    /// Whether the last question to this Sentinel got an answer.
    pub fn answers(&self, sentinel: &Endpoint) -> bool {
        lock(&self.0).get(sentinel).is_none_or(|line| !line.silent.load(Relaxed))
    }
}

pub async fn ask(plane: &Plane, sentinel: &Endpoint, command: &[u8]) -> Result<Reply, Error> {
    let line = lock(&plane.sentinels.0).entry(sentinel.clone()).or_default().clone();
    let exchange = async {
        let mut kept = line.connection.lock().await;
        let mut connection = match kept.take() {
            Some(connection) => connection,
            None => plane.backends.connect(sentinel, "sentinel").await?,
        };
        connection.send(command).await?;
        let reply = connection.receive().await?;
        *kept = Some(connection);
        Ok(reply)
    };
    let outcome = timeout(PATIENCE, exchange).await.unwrap_or(Err(Error::Timeout(PATIENCE)));
    line.silent.store(outcome.is_err(), Relaxed);
    outcome
        .and_then(|reply| reply.frame().error().map_or(Ok(reply), |text| Err(Error::Refused(text))))
}

impl Watched {
    pub fn of(entry: Frame<'_>) -> Option<Self> {
        let field = |name| entry.field(name)?.text();
        Some(Self {
            name: field("name")?.into(),
            address: Address { host: field("ip")?.into(), port: field("port")?.parse().ok()? },
            config_epoch: field("config-epoch")?.parse().ok()?,
            down_after_ms: field("down-after-milliseconds")?.parse().unwrap_or(u32::MAX),
            quorum: field("quorum")?.parse().ok()?,
            down: field("flags")?.contains("_down"),
            failing_over: field("flags")?.contains("failover_in_progress"),
        })
    }
}

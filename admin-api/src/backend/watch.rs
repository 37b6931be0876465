//! Reads every backend's `INFO` once a second, and has each primary's record looked after.

use std::{collections::HashMap, sync::Arc, time::Duration};

use futures_util::future::join_all;
use slotwise_resp::{Connection, Error};
use slotwise_topology::{Endpoint, Map};
use tokio::{
    task::{AbortHandle, JoinSet},
    time::{Instant, sleep, timeout},
};

use super::{
    Info,
    keeper::{self, Need},
};
use crate::plane::{Plane, lock};

const PERIOD: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_millis(100);
/// A backend that is silent for this long is shown as down.
const PATIENCE: Duration = Duration::from_secs(3);

#[derive(Clone, Debug)]
pub struct Status {
    /// The last reply, kept while the backend is down. Empty if it never answered.
    pub info: Info,
    /// When `info` was read.
    pub at: Instant,
    /// Why the latest look failed.
    pub error: Option<String>,
}

impl Status {
    pub fn is_up(&self) -> bool {
        self.error.is_none()
    }
}

/// Keeps one poller for each backend in the map.
pub async fn run(plane: Arc<Plane>) {
    let (mut maps, mut tasks) = (plane.cluster.subscribe(), JoinSet::new());
    let mut pollers: HashMap<Endpoint, AbortHandle> = HashMap::new();
    loop {
        let map = maps.borrow_and_update().clone();
        pollers.retain(|endpoint, poller| {
            let wanted = endpoints(&map).any(|other| other == endpoint);
            if !wanted {
                poller.abort();
                lock(&plane.backends.statuses).remove(&endpoint.address);
            }
            wanted
        });
        for endpoint in endpoints(&map) {
            if !pollers.contains_key(endpoint) {
                pollers
                    .insert(endpoint.clone(), tasks.spawn(poll(plane.clone(), endpoint.clone())));
            }
        }
        while tasks.try_join_next().is_some() {}
        if maps.changed().await.is_err() {
            return;
        }
    }
}

fn endpoints(map: &Map) -> impl Iterator<Item = &Endpoint> {
    map.shards.iter().flat_map(super::members)
}

async fn poll(plane: Arc<Plane>, endpoint: Endpoint) {
    let (mut connection, mut complaint) = (None, None);
    loop {
        let outcome = look(&plane, &endpoint, &mut connection).await;
        let status = match outcome {
            Ok(info) => Status { info, at: Instant::now(), error: None },
            Err(error) => {
                let last = plane.backends.status(&endpoint.address);
                let (info, at) = last.map_or((Info::default(), Instant::now()), |s| (s.info, s.at));
                Status { info, at, error: Some(error.to_string()) }
            }
        };
        lock(&plane.backends.statuses).insert(endpoint.address.clone(), status);
        let Some(open) = &mut connection else {
            sleep(RETRY).await;
            continue;
        };
        let _ = timeout(PATIENCE * 2, keep(&plane, &endpoint, &mut complaint)).await;
        // A server that restarts may load an old record, so its going is noticed at once.
        if timeout(PERIOD, open.listen()).await.is_ok() {
            connection = None;
            sleep(RETRY / 10).await;
        }
    }
}

/// Looks at every primary now, and gives up on those that are slow to answer.
pub async fn refresh(plane: &Plane) {
    let map = plane.map();
    let looks = map.shards.iter().map(|shard| async {
        if let Ok(Ok(info)) = timeout(RETRY * 5, look(plane, &shard.primary, &mut None)).await
            && let Some(status) = lock(&plane.backends.statuses).get_mut(&shard.primary.address)
        {
            (status.info, status.at) = (info, Instant::now());
        }
    });
    join_all(looks).await;
}

async fn keep(plane: &Plane, endpoint: &Endpoint, complaint: &mut Option<String>) {
    let map = plane.map();
    let Some(shard) = map.shards.iter().find(|shard| shard.primary == *endpoint) else { return };
    let error = keeper::sync(plane, &shard.id, Need::Record).await.err().map(|e| e.to_string());
    if let Some(error) = error.as_ref().filter(|_| error != *complaint) {
        tracing::warn!("the record of shard {} ({endpoint}) cannot be kept: {error}", shard.id);
    }
    *complaint = error;
}

async fn look(
    plane: &Plane,
    endpoint: &Endpoint,
    kept: &mut Option<Connection>,
) -> Result<Info, Error> {
    let patience = PATIENCE.min(plane.config.backend_timeout);
    let read = async {
        let mut connection = match kept.take() {
            Some(connection) => connection,
            None => plane.backends.connect(endpoint, "watch").await?,
        };
        let info = Info::read(&mut connection).await?;
        *kept = Some(connection);
        Ok(info)
    };
    timeout(patience, read).await.map_err(|_| Error::Timeout(patience))?
}

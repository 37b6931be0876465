//! While the backends' records are ahead of the map, keeps reading them: a router that is cut off
//! from the control plane has no other way to learn that a hand-over has ended.

use std::{collections::HashMap, sync::Arc, time::Duration};

use futures_util::future::join_all;
use slotwise_resp::{Connection, Protocol};
use slotwise_topology::Endpoint;
use tokio::time;

use crate::hub::Hub;

const INTERVAL: Duration = Duration::from_millis(50);
const READ_TIMEOUT: Duration = Duration::from_millis(500);

pub async fn poll(hub: Arc<Hub>) {
    let mut views = hub.view.subscribe();
    let mut connections: HashMap<Endpoint, Connection> = HashMap::new();
    while views.wait_for(|view| !view.held.is_empty()).await.is_ok() {
        // A healthy hand-over is over, by a new map, before this pause is.
        let serial = hub.current_view().serial;
        time::sleep(INTERVAL).await;
        let view = hub.current_view();
        if view.held.is_empty() {
            connections.clear();
        } else if view.serial == serial {
            let reads = view.map.shards.iter().map(|shard| {
                time::timeout(
                    READ_TIMEOUT,
                    read(&hub, &shard.primary, connections.remove(&shard.primary)),
                )
            });
            connections = join_all(reads).await.into_iter().flatten().flatten().collect();
        }
    }
}

async fn read(
    hub: &Hub,
    endpoint: &Endpoint,
    open: Option<Connection>,
) -> Option<(Endpoint, Connection)> {
    let mut connection = match open {
        Some(connection) => connection,
        None => hub.connect(endpoint, Protocol::Resp2).await.ok()?,
    };
    let cluster = hub.current_view().map.cluster.clone();
    if let Some(record) = connection.record().await.ok()?.filter(|record| record.cluster == cluster)
    {
        hub.learn(|knowledge| knowledge.learn_record(record));
    }
    Some((endpoint.clone(), connection))
}

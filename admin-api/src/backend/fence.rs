//! Cuts off the routers that have not acknowledged a hold.
//!
//! A router reads the record on each new connection. So once the record is written, killing its
//! old connections leaves it no way to use the old map.

use std::time::Duration;

use futures_util::future::join_all;
use slotwise_resp::{Connection, Error};
use slotwise_topology::{ClusterId, Epoch, Shard, names::router_of_connection};
use tokio::time::timeout;

use super::clients;
use crate::{plane::Plane, routers::Acks};

const REPLICA_PATIENCE: Duration = Duration::from_millis(500);

/// Whether a connection is a router's that has not acknowledged, be it known to us or not.
pub fn must_go(cluster: &ClusterId, connection_name: &str, acks: &Acks) -> bool {
    router_of_connection(cluster, connection_name).is_some_and(|id| !acks.routers.contains(&id))
}

pub async fn server(plane: &Plane, server: &mut Connection, epoch: Epoch) -> Result<(), Error> {
    let clients = clients::list(server).await?;
    let (map, acks) = (plane.map(), plane.routers.acks(epoch));
    let stale: Vec<_> = clients.iter().filter(|c| must_go(&map.cluster, &c.name, &acks)).collect();
    clients::kill(server, &stale).await?;
    plane.migrations.count(|totals| totals.fenced_connections += stale.len() as u64);
    Ok(())
}

/// As far as they answer. A replica takes no writes, so one that is missed costs a stale read.
pub async fn replicas(plane: &Plane, shard: &Shard, epoch: Epoch) {
    let up =
        shard.replicas.iter().filter(|replica| plane.backends.is_up(&replica.endpoint.address));
    join_all(up.map(|replica| {
        timeout(REPLICA_PATIENCE, async move {
            let mut connection = plane.backends.connect(&replica.endpoint, "fence").await?;
            server(plane, &mut connection, epoch).await
        })
    }))
    .await;
}

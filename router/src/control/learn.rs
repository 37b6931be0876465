//! Reads a backend's command table, for commands that are newer than ours or come from modules.

use std::{
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use futures_util::{FutureExt, future::select_ok};
use slotwise_resp::{Error, Hello, Protocol, Reply, command};
use slotwise_topology::Shard;
use tokio::time;

use crate::hub::Hub;

/// A router is ready without the table if no backend gives it in this time.
const FIRST_TRY: Duration = Duration::from_secs(1);
const BETWEEN_READS: Duration = Duration::from_secs(2);
const BACKENDS_ASKED: usize = 3;

pub async fn commands(hub: Arc<Hub>) {
    if hub.view.subscribe().wait_for(|view| !view.map.shards.is_empty()).await.is_err() {
        return;
    }
    let mut learned = time::timeout(FIRST_TRY, learn(&hub)).await.unwrap_or(false);
    // The workers have the map, and every cluster port has had its chance to open.
    let _ = hub.ack.subscribe().wait_for(|ack| ack.epoch.0 > 0).await;
    hub.ready.store(true, Ordering::Relaxed);
    loop {
        if learned {
            hub.unknown_command.notified().await;
        }
        learned = learn(&hub).await;
        time::sleep(BETWEEN_READS).await;
    }
}

async fn learn(hub: &Hub) -> bool {
    let view = hub.current_view();
    let shards = fastrand::choose_multiple(view.map.shards.iter(), BACKENDS_ASKED);
    if shards.is_empty() {
        return false;
    }
    let Ok(((hello, table), _)) =
        select_ok(shards.into_iter().map(|shard| read(hub, shard).boxed())).await
    else {
        return false;
    };
    hub.learn(|knowledge| {
        knowledge
            .commands
            .extended(&hello, table.frame())
            .map(|more| knowledge.commands = Arc::new(more))
            .is_some()
    });
    true
}

async fn read(hub: &Hub, shard: &Shard) -> Result<(Hello, Reply), Error> {
    let mut connection = hub.connect(&shard.primary, Protocol::Resp2).await?;
    let table = connection.call(&command!["COMMAND"]).await?;
    Ok((connection.hello, table))
}

//! Follows the Sentinels' failovers directly, so that routers need no control plane for them.

use std::{collections::HashMap, sync::Arc, time::Duration};

use futures_util::future::join_all;
use slotwise_resp::{Connection, Frame, Protocol, command};
use slotwise_topology::{Address, Endpoint, ShardId};
use tokio::time;

use crate::hub::Hub;

const INTERVAL: Duration = Duration::from_millis(200);
const ASK_TIMEOUT: Duration = Duration::from_millis(500);

struct Asked {
    sentinel: Endpoint,
    connection: Connection,
    failing_over: bool,
}

pub async fn poll(hub: Arc<Hub>) {
    let mut views = hub.view.subscribe();
    let mut connections = HashMap::new();
    while views.wait_for(|view| !view.map.sentinels.is_empty()).await.is_ok() {
        let view = hub.current_view();
        let names: Vec<&str> = view
            .map
            .shards
            .iter()
            .flat_map(|shard| &shard.sentinel)
            .map(|watch| &*watch.name)
            .collect();
        let asked = ask_all(&hub, &view.map.sentinels, &names, connections).await;
        connections = asked.into_iter().map(|asked| (asked.sentinel, asked.connection)).collect();
        time::sleep(INTERVAL).await;
    }
}

impl Hub {
    /// Called before a primary that was away is used again: it may have been replaced meanwhile,
    /// and not know it yet.
    pub async fn consult_sentinels(&self, shard: &ShardId) -> Result<(), String> {
        let view = self.current_view();
        let Some(watch) = view.map.shard(shard).and_then(|shard| shard.sentinel.as_ref()) else {
            return Ok(());
        };
        let asked = ask_all(self, &view.map.sentinels, &[&watch.name], HashMap::new()).await;
        if asked.iter().any(|asked| asked.failing_over) {
            Err("the Sentinels are replacing it".into())
        } else {
            Ok(())
        }
    }
}

async fn ask_all(
    hub: &Hub,
    sentinels: &[Endpoint],
    names: &[&str],
    mut open: HashMap<Endpoint, Connection>,
) -> Vec<Asked> {
    let asks = sentinels.iter().map(|sentinel| {
        time::timeout(ASK_TIMEOUT, ask(hub, sentinel, open.remove(sentinel), names))
    });
    join_all(asks).await.into_iter().flatten().flatten().collect()
}

async fn ask(
    hub: &Hub,
    sentinel: &Endpoint,
    open: Option<Connection>,
    names: &[&str],
) -> Option<Asked> {
    let mut connection = match open {
        Some(connection) => connection,
        None => hub.connect(sentinel, Protocol::Resp2).await.ok()?,
    };
    // The address is asked for second, so it is at least as new as the epoch. `MASTER` alone
    // keeps naming the old primary until every replica has been told.
    let both = |name: &&str| {
        [
            command!["SENTINEL", "MASTER", name],
            command!["SENTINEL", "GET-MASTER-ADDR-BY-NAME", name],
        ]
    };
    let commands: Vec<Vec<u8>> = names.iter().flat_map(both).collect();
    let replies = connection.pipeline(&commands.concat(), commands.len()).await.ok()?;
    let mut failing_over = false;
    for (name, replies) in names.iter().zip(replies.chunks_exact(2)) {
        let field = |name| replies[0].frame().field(name).and_then(Frame::text).unwrap_or_default();
        match (field("config-epoch").parse(), address(replies[1].frame())) {
            (Ok(config_epoch), Some(primary)) => {
                let promoted =
                    primary.host != field("ip") || primary.port.to_string() != field("port");
                failing_over |= field("flags").contains("failover_in_progress") && !promoted;
                hub.learn(|knowledge| knowledge.learn_failover(name, config_epoch, primary));
            }
            _ => continue,
        }
    }
    Some(Asked { sentinel: sentinel.clone(), connection, failing_over })
}

fn address(reply: Frame<'_>) -> Option<Address> {
    Some(Address {
        host: reply.element(0)?.text()?.into(),
        port: reply.element(1)?.text()?.parse().ok()?,
    })
}

//! Answers the routers.

use std::{sync::Arc, time::Duration};

use slotwise_resp::Error;
use slotwise_topology::{
    Epoch, Map, ShardId,
    link::{Answer, Message, PROTOCOL, Request, WATCH_WAIT_MS},
};
use tokio::time::timeout;

use crate::{
    Problem,
    backend::{
        keeper::{self, Need},
        libraries, scripts,
    },
    plane::Plane,
    start::HOW_TO_RECOVER,
};

const RESTORE_WAIT: Duration = Duration::from_secs(3);

pub async fn answer(plane: &Arc<Plane>, request: Request) -> Result<Answer, Problem> {
    admit(plane, &request)?;
    let Request { router, message, .. } = request;
    let mut map = None;
    match message {
        Message::Watch { info, have, ack } => {
            let place = format!("{} on {}", info.listen, info.host);
            if plane.routers.register(&router, info)? {
                plane.events.record("router_joined", format!("router {place:.200} joined"));
            }
            plane.routers.acknowledge(&router, ack);
            map = next_map(plane, have).await;
        }
        Message::Ack(ack) => plane.routers.acknowledge(&router, ack),
        Message::Confirm { shard } => map = Some(confirm(plane, &shard).await?),
        Message::Load(load) => plane.meter.report(&router, load),
        Message::Scripts { bodies } => scripts::remember(plane, bodies).await?,
        Message::ScriptsFlushed => scripts::forget_all(plane).await?,
        Message::FunctionsChanged { shard } => libraries::snapshot(plane, &shard).await?,
        Message::Leave => {
            if let Some(info) = plane.routers.remove(&router) {
                let text = format!("router {:.100} on {:.100} left", info.listen, info.host);
                plane.events.record("router_left", text);
            }
        }
    }
    plane.cluster.refuse_if_halted()?;
    Ok(Answer { map, script_flushes: plane.script_flushes.count() })
}

/// The map is enough to serve by. A backend that only the router can reach goes without the rest.
async fn confirm(plane: &Plane, shard: &ShardId) -> Result<Arc<Map>, Problem> {
    match timeout(RESTORE_WAIT, keeper::sync(plane, shard, Need::Record)).await {
        Ok(Err(Error::Refused(why))) if plane.map().shard(shard).is_some() => {
            Err(Problem::conflict(why))
        }
        _ => Ok(plane.map()),
    }
}

pub fn check_protocol(theirs: u64) -> Result<(), Problem> {
    if theirs <= PROTOCOL.into() {
        return Ok(());
    }
    Err(Problem::conflict(format!(
        "the router speaks protocol {theirs}, and this control plane {PROTOCOL}; \
         upgrade the control plane first"
    )))
}

fn admit(plane: &Plane, request: &Request) -> Result<(), Problem> {
    check_protocol(request.protocol.into())?;
    let map = plane.map();
    if let Some(theirs) = request.cluster.as_ref().filter(|theirs| **theirs != map.cluster) {
        return Err(Problem::conflict(format!(
            "the router's map is of cluster {theirs}, and this control plane runs cluster {}; \
             point the router at its own control plane, or delete its saved map.json",
            map.cluster
        )));
    }
    if let Message::Watch { have: Some(have), .. } = request.message
        && request.cluster.is_some()
        && have > map.epoch
    {
        plane.cluster.halt(format!(
            "a router has the map of epoch {have}, but the SQLite file ends at epoch {}; \
             {HOW_TO_RECOVER}",
            map.epoch
        ));
    }
    plane.cluster.refuse_if_halted()
}

async fn next_map(plane: &Plane, have: Option<Epoch>) -> Option<Arc<Map>> {
    let mut maps = plane.cluster.subscribe();
    let news = maps.wait_for(|map| Some(map.epoch) != have);
    Some(timeout(Duration::from_millis(WATCH_WAIT_MS), news).await.ok()?.ok()?.clone())
}

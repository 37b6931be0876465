//! Adding replicas to a shard, and removing them.

use slotwise_resp::Error;
use slotwise_topology::{Address, Endpoint, Replica, Shard, ShardId};
use tokio::time::timeout;

use super::{MAX_REPLICAS, is_same_server, role};
use crate::{
    Problem,
    backend::{Info, keeper, vet},
    plane::Plane,
    problem::counted,
    sentinel,
    standstill::{SILENCE, briefly},
};

/// Takes an empty server, or one that already follows the shard's primary.
pub async fn add(
    plane: &Plane,
    id: &ShardId,
    server: Endpoint,
    zone: Option<String>,
) -> Result<(), Problem> {
    let _membership = plane.membership.lock().await;
    let map = plane.map();
    let shard = map.shard(id).ok_or_else(|| Problem::no_shard(id))?;
    if shard.replicas.iter().any(|replica| replica.endpoint.address == server.address) {
        vet::examine(&plane.backends.connector, &server).await?;
        return list(plane, id, server, zone).await;
    }
    must_have_room(shard)?;
    let found = vet::newcomer(plane, &server).await?;
    let primary = briefly(shard, async {
        let mut primary = plane.backends.writer(&shard.primary).await?;
        // After a failover it is the primary that needs a login.
        role::lend_login(&mut primary, &server).await?;
        Info::read(&mut primary).await
    });
    let primary = primary.await?;
    match found.info.upstream() {
        None => {
            found.must_be_empty("a replica loses all it holds, so give an empty server")?;
            let follow = async {
                role::follow(&mut *plane.backends.writer(&server).await?, &shard.primary).await
            };
            follow.await.map_err(|error| {
                Problem::invalid(format!("{server} cannot be made a replica: {error}"))
            })?;
        }
        Some(upstream) => {
            if !shares_history(&found.info, &primary)
                && !is_same_server(&upstream, &shard.primary.address).await
            {
                return Err(Problem::conflict(format!(
                    "{server} is a replica of {upstream}; detach and empty it first"
                )));
            }
        }
    }
    list(plane, id, server.clone(), zone).await?;
    plane.events.record("replica_added", format!("{server} was added to shard {id} as a replica"));
    Ok(())
}

/// Lists a replica that the primary has reported. The caller holds the membership lock.
pub(super) async fn enlist(plane: &Plane, shard: &Shard, address: &Address) -> Result<(), Problem> {
    must_have_room(shard)?;
    let server = shard.primary.at(address.clone());
    let found = vet::newcomer(plane, &server).await?;
    let primary =
        plane.backends.status(&shard.primary.address).map(|status| status.info).unwrap_or_default();
    let upstream = found
        .info
        .upstream()
        .ok_or_else(|| Problem::conflict(format!("{server} is no replica")))?;
    if !shares_history(&found.info, &primary)
        && !is_same_server(&upstream, &shard.primary.address).await
    {
        return Err(Problem::conflict(format!("{server} follows {upstream}")));
    }
    list(plane, &shard.id, server.clone(), None).await?;
    plane.events.record(
        "replica_added",
        format!("{server} was found to be a replica of shard {}", shard.id),
    );
    Ok(())
}

fn shares_history(a: &Info, b: &Info) -> bool {
    a.text("master_replid").is_some_and(|history| Some(history) == b.text("master_replid"))
}

fn must_have_room(shard: &Shard) -> Result<(), Problem> {
    if shard.replicas.len() >= MAX_REPLICAS {
        return Err(Problem::conflict(format!("a shard has at most {MAX_REPLICAS} replicas")));
    }
    Ok(())
}

/// One that is listed already takes the new login and zone.
async fn list(
    plane: &Plane,
    id: &ShardId,
    endpoint: Endpoint,
    zone: Option<String>,
) -> Result<(), Problem> {
    let mut draft = plane.cluster.edit().await;
    let shard = draft.map.shard_mut(id).ok_or_else(|| Problem::no_shard(id))?;
    match shard.replicas.iter_mut().find(|replica| replica.endpoint.address == endpoint.address) {
        Some(listed) => (listed.endpoint, listed.zone) = (endpoint, zone.or(listed.zone.take())),
        None if shard.primary.address == endpoint.address => {}
        None => shard.replicas.push(Replica { endpoint, zone, readable: false }),
    }
    draft.commit().await.map(drop)
}

/// The server stops following, and keeps its data.
pub async fn remove(plane: &Plane, id: &ShardId, address: &Address) -> Result<(), Problem> {
    let _membership = plane.membership.lock().await;
    let mut draft = plane.cluster.edit().await;
    let quorum = draft.settings.write_quorum as usize;
    let shard = draft.map.shard_mut(id).ok_or_else(|| Problem::no_shard(id))?;
    let at = position(shard, address)?;
    if !shard.slots.is_empty() && shard.replicas.len() < quorum && plane.backends.is_up(address) {
        return Err(Problem::conflict(format!(
            "shard {id} would have {}, too few for the write quorum of {quorum}; add another \
             first, or lower write_quorum",
            counted(shard.replicas.len() as u64 - 1, "replica")
        )));
    }
    let (server, shard) = (shard.replicas.remove(at).endpoint, shard.clone());
    draft.deposed.0.remove(address);
    plane.routers.wait_for(draft.commit().await?.epoch).await;
    let detach = async {
        let mut server = plane.backends.writer(&server).await?;
        role::lead(&mut server).await?;
        keeper::drop_record(plane, &mut server).await
    };
    let note = match timeout(SILENCE, detach).await.unwrap_or(Err(Error::Timeout(SILENCE))) {
        Ok(()) => String::new(),
        Err(error) => format!(
            ", but could not be detached ({error}); if it follows again, it is listed again"
        ),
    };
    sentinel::forget_replicas(plane, &shard).await;
    plane
        .events
        .record("replica_removed", format!("replica {address} was removed from shard {id}{note}"));
    Ok(())
}

pub(super) fn position(shard: &Shard, address: &Address) -> Result<usize, Problem> {
    shard.replicas.iter().position(|replica| replica.endpoint.address == *address).ok_or_else(
        || {
            Problem::not_found(format!(
                "shard {} has no replica {address}; the topology lists them",
                shard.id
            ))
        },
    )
}

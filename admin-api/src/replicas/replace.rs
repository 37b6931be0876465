//! Gives a shard's primary a new login or name, or replaces a dead one that has no replica.

use slotwise_topology::{Endpoint, Shard, ShardId};
use tokio::time::timeout;

use super::survey::Surveyor;
use crate::{
    Problem,
    backend::{
        keeper::{self, Need},
        members, vet,
    },
    plane::Plane,
    problem::counted,
    sentinel,
    standstill::SILENCE,
};

pub async fn run(
    plane: &Plane,
    id: &ShardId,
    server: Endpoint,
    force: bool,
) -> Result<(), Problem> {
    let _membership = plane.membership.lock().await;
    let map = plane.map();
    let shard = map.shard(id).ok_or_else(|| Problem::no_shard(id))?;
    let found = vet::examine(&plane.backends.connector, &server).await?;
    found.must_be_primary()?;
    found.must_be_free_for(&map)?;
    let last_seen = plane.backends.status(&shard.primary.address).map(|status| status.info);
    let same = server.address == shard.primary.address
        || last_seen.is_some_and(|info| info.run_id() == found.run_id);
    if !same {
        check_stand_in(plane, shard, &server, force).await?;
    }

    let mut draft = plane.cluster.edit().await;
    let now = draft.map.shard_mut(id).filter(|now| now.primary == shard.primary);
    let now = now.ok_or_else(|| Problem::conflict(format!("shard {id} has just failed over")))?;
    now.primary = server.clone();
    if !same || sentinel::must_be_ours(plane, shard).is_ok() {
        now.sentinel = None;
    }
    if !same {
        // If they return, they may hold what the new server lacks, so they must not follow it.
        now.replicas.clear();
        draft.deposed.0.retain(|address| members(shard).all(|member| member.address != *address));
        draft.map.rescan(id);
    }
    let epoch = draft.commit().await?.epoch;
    plane.events.record(
        "primary_changed",
        match same {
            true => format!(
                "the primary of shard {id} is now reached as {server}, with the login given"
            ),
            false => format!("{server} replaced {}, the dead primary of shard {id}", shard.primary),
        },
    );
    let _ = timeout(SILENCE, keeper::sync(plane, id, Need::Record)).await;
    plane.routers.wait_for(epoch).await;
    Ok(())
}

async fn check_stand_in(
    plane: &Plane,
    shard: &Shard,
    server: &Endpoint,
    force: bool,
) -> Result<(), Problem> {
    let (id, survey) = (&shard.id, Surveyor::default().survey(plane, shard).await);
    if survey.primary.is_some() || !survey.answers().is_empty() {
        return Err(Problem::conflict(format!(
            "a server of shard {id} is up; fail over to a replica, or move the slots"
        )));
    }
    let found = vet::newcomer(plane, server).await?;
    if found.record.as_ref().is_none_or(|record| record.shard != *id) {
        found.must_be_empty("give an empty server, or one restored from this shard's files")?;
    }
    if force {
        return Ok(());
    }
    Err(Problem::conflict(format!(
        "{server} holds {}, and whatever else {} held would be lost; pass force to go on",
        counted(found.info.keys(), "key"),
        shard.primary
    )))
}

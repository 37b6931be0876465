//! Compares every key, backend and router with the map.

use std::{sync::Arc, time::Duration};

use futures_util::{StreamExt, stream};
use serde::{Deserialize, Serialize};
use slotwise_topology::{Epoch, Record, Shard, ShardId, SlotSet};
use tokio::time::sleep;

use crate::{
    Problem,
    api::{Ranges, topology::Link},
    cluster::State,
    mover::{Failure, Peer, sweep},
    plane::Plane,
    problem::counted,
};

const SHARDS_AT_ONCE: usize = 4;
/// A hand-over between two looks can make what is well seem wrong, so that is looked at again.
const LOOKS: u32 = 4;

#[derive(Clone, Debug, Serialize, Deserialize, utoipa::ToSchema)]
pub struct CheckReport {
    /// No stray keys, and no problems.
    pub ok: bool,
    pub epoch: Epoch,
    pub stray_keys: Vec<Strays>,
    /// Servers and routers that disagree with the map, or that could not be checked.
    #[schema(example = json!(["router 127.0.0.1:6380 on app-1 is at epoch 6, and the map at 7"]))]
    pub problems: Vec<String>,
}

/// Keys on a shard that does not own their slots. No client sees them.
#[derive(Clone, Debug, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Strays {
    #[schema(example = "s2")]
    pub shard: ShardId,
    #[schema(example = 0)]
    pub db: u32,
    #[schema(example = 1)]
    pub keys: u64,
    #[schema(value_type = Ranges)]
    pub slots: SlotSet,
    /// A few names, escaped.
    #[schema(example = json!(["foo"]))]
    pub examples: Vec<String>,
}

/// Reads the name of every key. The copies of migrations are not strays.
pub async fn run(plane: &Plane) -> CheckReport {
    let _one_at_a_time = plane.checking.lock().await;
    let map = plane.map();
    let checks: Vec<_> = map.shards.iter().map(|shard| check_shard(plane, &shard.id)).collect();
    let found: Vec<_> = stream::iter(checks).buffered(SHARDS_AT_ONCE).collect().await;
    let (mut stray_keys, mut problems) = (Vec::new(), Vec::new());
    for outcome in found {
        match outcome {
            Ok((strays, disagreement)) => {
                stray_keys.extend(strays);
                problems.extend(disagreement);
            }
            Err(failure) => problems.push(format!("{failure}; its keys were not checked")),
        }
    }
    let state = plane.cluster.state();
    problems.extend(state.map.shards.iter().flat_map(|shard| lapses(plane, &state, shard)));
    let epoch = state.map.epoch;
    plane.routers.wait_for(epoch).await;
    for router in plane.routers.views().iter().filter(|router| router.epoch < epoch) {
        let (listen, host, theirs) = (&router.listen, &router.host, router.epoch);
        let silent = if router.up { "" } else { ", and has gone silent" };
        problems.push(format!(
            "router {listen:.100} on {host:.100} is at epoch {theirs} of {epoch}{silent}"
        ));
    }
    CheckReport { ok: stray_keys.is_empty() && problems.is_empty(), epoch, stray_keys, problems }
}

async fn check_shard(
    plane: &Plane,
    id: &ShardId,
) -> Result<(Vec<Strays>, Option<String>), Failure> {
    let mut peer = Peer::open(plane, id).await?;
    let mut strays = find_strays(plane, &mut peer).await?;
    for _ in 1..LOOKS {
        if strays.0.is_empty() || Arc::ptr_eq(&strays.1, &plane.cluster.state()) {
            break;
        }
        strays = find_strays(plane, &mut peer).await?;
    }
    Ok((strays.0, compare_record(plane, &mut peer).await?))
}

/// With the state that they were judged by.
async fn find_strays(plane: &Plane, peer: &mut Peer) -> Result<(Vec<Strays>, Arc<State>), Failure> {
    let state = plane.cluster.state();
    let mut foreign = &SlotSet::all() - &state.copies.on(&peer.shard);
    for migration in plane.migrations.jobs().iter().filter(|job| *job.active.borrow()) {
        foreign -= &migration.stored().slots();
    }
    Ok((sweep_for(plane, peer, &SlotSet::new(), &foreign).await?, state))
}

async fn sweep_for(
    plane: &Plane,
    peer: &mut Peer,
    delete: &SlotSet,
    report: &SlotSet,
) -> Result<Vec<Strays>, Failure> {
    let found = sweep::sweep(plane, peer, delete, report).await?;
    let strays = |(db, sweep::Found { keys, slots, examples })| Strays {
        shard: peer.shard.clone(),
        db,
        keys,
        slots,
        examples,
    };
    Ok(found.into_iter().map(strays).collect())
}

async fn compare_record(plane: &Plane, peer: &mut Peer) -> Result<Option<String>, Failure> {
    let mut found = None;
    for look in 0..LOOKS {
        sleep(Duration::from_millis(100) * look).await;
        found = peer.connection().record().await.map_err(|error| peer.failure(error))?;
        let map = plane.map();
        let wanted = map.record(peer.shard_in(&map)?);
        if found.clone().is_some_and(|found| Record { epoch: wanted.epoch, ..found } == wanted) {
            return Ok(None);
        }
    }
    Ok(Some(match found {
        None => format!(
            "{} carries no record, so routers need the control plane to reach it; is it out of memory?",
            peer.label
        ),
        Some(Record { cluster, shard, epoch, .. }) => format!(
            "{} carries the record of shard {shard} of cluster {cluster} at epoch {epoch}, which \
             disagrees with the map",
            peer.label
        ),
    }))
}

/// What the control plane knows to be amiss without asking.
fn lapses(plane: &Plane, state: &State, shard: &Shard) -> Vec<String> {
    let (id, mut found) = (&shard.id, Vec::new());
    for replica in shard.replicas.iter().map(|replica| plane.replicas.view(replica)) {
        let fault = match replica.link {
            Link::Down => "is not following its primary",
            Link::Unreachable => "is unreachable",
            Link::Up | Link::Syncing => continue,
        };
        found.push(format!("replica {} of shard {id} {fault}", replica.address));
    }
    let leftovers = state.copies.on(id).len() as u64;
    if leftovers > 0 && plane.migrations.involving(id).is_none() {
        let slots = counted(leftovers, "slot");
        found.push(format!(
            "shard {id} may hold a migration's copies of {slots}; they are being deleted"
        ));
    }
    found
}

/// Deletes the strays, provided that the map is still the one at which they were shown.
pub async fn repair(plane: &Plane, epoch: Epoch) -> Result<Vec<Strays>, Problem> {
    let _layout = plane.keep_slots_still().await?;
    let (state, mut deleted) = (plane.cluster.state(), Vec::new());
    if state.map.epoch != epoch {
        return Err(Problem::conflict(format!(
            "the check was made at epoch {epoch}, and the map is now at epoch {}; check again",
            state.map.epoch
        )));
    }
    // First of all, so that a shard that is down stops the repair before it has begun.
    let mut peers = Vec::new();
    for shard in &state.map.shards {
        peers.push(Peer::open(plane, &shard.id).await?);
    }
    for mut peer in peers {
        let foreign = &SlotSet::all() - &state.copies.on(&peer.shard);
        let strays = sweep_for(plane, &mut peer, &foreign, &foreign).await?;
        if let keys @ 1.. = strays.iter().map(|strays| strays.keys).sum() {
            let text =
                format!("{} that {} did not own were deleted", counted(keys, "key"), peer.label);
            plane.events.record("repaired", text);
        }
        deleted.extend(strays);
    }
    Ok(deleted)
}

//! Adding, changing and removing shards.

use axum::{
    Json,
    extract::State,
    http::{StatusCode, header},
    response::IntoResponse,
};
use serde::{Deserialize, Deserializer};
use slotwise_topology::{Endpoint, MAX_SHARDS, Map, Shard, ShardId, SlotSet};
use tokio::time::timeout;

use super::{
    PREFIX, Shared,
    extract::{Body, Path},
    topology::{self, ShardView},
};
use crate::{
    Problem,
    backend::{
        keeper::{self, Need},
        members, vet,
    },
    plane::Plane,
    problem::counted,
    settings::within,
    standstill::{self, SILENCE, Scope},
};

const MAX_WEIGHT: u32 = 1000;

#[derive(Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewShard {
    /// An empty standalone server: `host:port`, or a `redis://` or `rediss://` URL.
    #[schema(example = "127.0.0.1:7004")]
    primary: String,
    /// By default the first free one of `s1`, `s2` and so on, after those in use.
    id: Option<ShardId>,
    /// Its share of the slots in a rebalance, relative to the other shards'. 1 by default.
    #[schema(minimum = 1, maximum = 1000, example = 1)]
    weight: Option<u32>,
    #[schema(
        min_length = 1,
        max_length = 64,
        pattern = "^[^\\x00-\\x1f\\x7f-\\x9f]+$",
        example = "eu-west-1a"
    )]
    zone: Option<String>,
}

#[derive(Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ShardChange {
    /// Takes effect at the next rebalance.
    #[schema(minimum = 1, maximum = 1000, example = 2)]
    weight: Option<u32>,
    /// Null clears it.
    #[serde(default, deserialize_with = "present")]
    #[schema(value_type = Option<String>, min_length = 1, max_length = 64,
        pattern = "^[^\\x00-\\x1f\\x7f-\\x9f]+$")]
    zone: Option<Option<String>>,
}

/// Tells a field that is null from one that is absent.
pub fn present<'de, T: Deserialize<'de>, D: Deserializer<'de>>(
    d: D,
) -> Result<Option<T>, D::Error> {
    T::deserialize(d).map(Some)
}

pub fn check_zone(zone: Option<&str>) -> Result<(), Problem> {
    match zone {
        Some(zone)
            if !(1..=64).contains(&zone.chars().count()) || zone.contains(char::is_control) =>
        {
            Err(Problem::invalid("a zone is 1 to 64 printable characters"))
        }
        _ => Ok(()),
    }
}

pub fn view(plane: &Plane, id: &ShardId) -> Result<Json<ShardView>, Problem> {
    let map = plane.map();
    Ok(Json(topology::view(plane, map.shard(id).ok_or_else(|| Problem::no_shard(id))?)))
}

/// List the shards
#[utoipa::path(get, path = "/shards", tag = "shards", operation_id = "list_shards",
    responses((status = 200, description = "In the order added", body = Vec<ShardView>)))]
pub async fn list(State(plane): Shared) -> Json<Vec<ShardView>> {
    Json(topology::topology(&plane).shards)
}

/// Show a shard
#[utoipa::path(get, path = "/shards/{id}", tag = "shards", operation_id = "show_shard",
    params(("id" = ShardId, Path, example = "s1")),
    responses((status = 200, description = "The shard", body = ShardView)))]
pub async fn show(
    State(plane): Shared,
    Path(id): Path<ShardId>,
) -> Result<Json<ShardView>, Problem> {
    view(&plane, &id)
}

/// Add a shard
///
/// It has no slots until a migration or a rebalance gives it some.
#[utoipa::path(post, path = "/shards", tag = "shards", operation_id = "add_shard",
    request_body = NewShard,
    responses(
        (status = 201, description = "The new shard", body = ShardView),
        (status = 409, description = "The id or the server is in use, or the server holds keys"),
        (status = 422, description = "The server is unreachable, a replica, or in cluster mode"),
    ))]
pub async fn add(
    State(plane): Shared,
    Body(new): Body<NewShard>,
) -> Result<impl IntoResponse, Problem> {
    let primary: Endpoint = new.primary.parse().map_err(Problem::invalid)?;
    let weight = new.weight.unwrap_or(1);
    within("weight", weight, 1, MAX_WEIGHT)?;
    check_zone(new.zone.as_deref())?;
    let _membership = plane.membership.lock().await;
    let map = plane.map();
    let id = new.id.map_or_else(|| next_id(&map), Ok)?;
    if map.shard(&id).is_some() {
        return Err(Problem::conflict(format!("there is already a shard {id}; choose another id")));
    }
    if map.shards.len() >= MAX_SHARDS {
        return Err(Problem::conflict(format!("a cluster has at most {MAX_SHARDS} shards")));
    }
    let server = vet::newcomer(&plane, &primary).await?;
    server.must_be_primary()?;
    server.must_be_empty("add an empty server")?;

    let mut draft = plane.cluster.edit().await;
    let shard = draft.map.add_shard(id.clone(), primary.clone());
    (shard.weight, shard.zone) = (weight, new.zone);
    let map = draft.commit().await?;
    plane.events.record("shard_added", format!("shard {id} ({primary}) was added"));
    // Its record, functions and scripts. If this fails, the watcher tries again.
    let _ = timeout(SILENCE, keeper::sync(&plane, &id, Need::Scripts)).await;
    plane.routers.wait_for(map.epoch).await;
    let location = [(header::LOCATION, format!("{PREFIX}/shards/{id}"))];
    Ok((StatusCode::CREATED, location, view(&plane, &id)?))
}

fn next_id(map: &Map) -> Result<ShardId, Problem> {
    let number = |id: &ShardId| id.as_str().strip_prefix('s')?.parse::<u32>().ok();
    let last = map.shards.iter().filter_map(|shard| number(&shard.id)).max().unwrap_or(0);
    format!("s{}", u64::from(last) + 1).parse().map_err(Problem::internal)
}

/// Change a shard's weight or zone
#[utoipa::path(patch, path = "/shards/{id}", tag = "shards", operation_id = "change_shard",
    params(("id" = ShardId, Path, example = "s1")), request_body = ShardChange,
    responses((status = 200, description = "The shard as it now is", body = ShardView)))]
pub async fn change(
    State(plane): Shared,
    Path(id): Path<ShardId>,
    Body(change): Body<ShardChange>,
) -> Result<Json<ShardView>, Problem> {
    let mut draft = plane.cluster.edit().await;
    let shard = draft.map.shard_mut(&id).ok_or_else(|| Problem::no_shard(&id))?;
    let mut changes = Vec::new();
    if let Some(weight) = change.weight.filter(|weight| *weight != shard.weight) {
        within("weight", weight, 1, MAX_WEIGHT)?;
        changes.push(format!("weight {weight}"));
        shard.weight = weight;
    }
    if let Some(zone) = change.zone.filter(|zone| *zone != shard.zone) {
        check_zone(zone.as_deref())?;
        changes.push(zone.as_ref().map_or("no zone".into(), |zone| format!("zone {zone}")));
        shard.zone = zone;
    }
    draft.commit().await?;
    if !changes.is_empty() {
        plane
            .events
            .record("shard_changed", format!("shard {id} now has {}", changes.join(" and ")));
    }
    view(&plane, &id)
}

/// Remove a shard that owns no slots
///
/// Its servers are left running.
#[utoipa::path(delete, path = "/shards/{id}", tag = "shards", operation_id = "remove_shard",
    params(("id" = ShardId, Path, example = "s4")),
    responses(
        (status = 204, description = "Removed"),
        (status = 409, description = "It owns slots, or a migration involves it"),
    ))]
pub async fn remove(State(plane): Shared, Path(id): Path<ShardId>) -> Result<StatusCode, Problem> {
    let _membership = plane.membership.lock().await;
    let map = plane.map();
    removable(&plane, &map, &id)?;
    let strike = async {
        let mut draft = plane.cluster.edit().await;
        let shard = removable(&plane, &draft.map, &id)?;
        draft.map.shards.retain(|shard| shard.id != id);
        draft.map.unpublished.retain(|unpublished| unpublished.source != id);
        draft.copies.remove(&id, &SlotSet::all());
        draft.deposed.0.retain(|address| members(&shard).all(|member| member.address != *address));
        plane.routers.wait_for(draft.commit().await?.epoch).await;
        Ok(shard)
    };
    let shard = match &map.shards[..] {
        // Pub/sub moves to the next shard, and no message may pass the subscriptions on their way.
        [home, next, ..] if home.id == id && plane.backends.is_up(&next.primary.address) => {
            let both = [id.clone(), next.id.clone()];
            standstill::during(&plane, Scope::Shards(&both), strike).await?
        }
        _ => strike.await?,
    };
    let note = match timeout(SILENCE, keeper::retire(&plane, &shard)).await {
        Ok(Ok(())) => "",
        _ => "; its server did not answer, and keeps its record",
    };
    plane.events.record("shard_removed", format!("shard {id} was removed{note}"));
    Ok(StatusCode::NO_CONTENT)
}

fn removable(plane: &Plane, map: &Map, id: &ShardId) -> Result<Shard, Problem> {
    let shard = map.shard(id).ok_or_else(|| Problem::no_shard(id))?;
    if !shard.slots.is_empty() {
        let slots = counted(shard.slots.len() as u64, "slot");
        return Err(Problem::conflict(format!("shard {id} owns {slots}; drain it first")));
    }
    match plane.migrations.involving(id) {
        Some(migration) => Err(Problem::conflict(format!(
            "migration {migration} involves shard {id}; wait for it, or cancel it"
        ))),
        None => Ok(shard.clone()),
    }
}

//! A shard's replicas, failing over to one, and proposing where new ones should go.

use axum::{Json, extract::State, http::StatusCode};
use serde::{Deserialize, Serialize};
use slotwise_topology::{Address, Endpoint, Shard, ShardId};

use super::{
    Shared,
    extract::{Body, Path},
    shards::{self, check_zone},
    topology::ShardView,
};
use crate::{
    Problem,
    backend::members,
    replicas::{
        MAX_REPLICAS, failover, membership,
        proposal::{self, Place},
        replace,
    },
    settings::within,
};

const MOST_SPARES: usize = 256;

#[derive(Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewReplica {
    /// `host:port`, or a `redis://` or `rediss://` URL.
    #[schema(example = "127.0.0.1:7011")]
    address: String,
    #[schema(
        min_length = 1,
        max_length = 64,
        pattern = "^[^\\x00-\\x1f\\x7f-\\x9f]+$",
        example = "eu-west-1b"
    )]
    zone: Option<String>,
}

#[derive(Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub struct FailoverOrder {
    /// The replica. By default the one that is furthest ahead.
    #[schema(value_type = Option<String>, example = "127.0.0.1:7011")]
    to: Option<Address>,
    /// If the primary cannot hand over, promote the replica anyway and lose what it lacks.
    #[serde(default)]
    force: bool,
}

#[derive(Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewPrimary {
    /// `host:port`, or a `redis://` or `rediss://` URL.
    #[schema(example = "127.0.0.1:7001")]
    address: String,
    /// Take another server than the present one, and lose what that lacks.
    #[serde(default)]
    force: bool,
}

#[derive(Serialize, utoipa::ToSchema)]
pub struct Failover {
    #[serde(flatten)]
    shard: ShardView,
    /// What may have been lost. Null if nothing was.
    warning: Option<String>,
}

#[derive(Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ReplicaPlanOrder {
    /// Servers that could become replicas. They are not contacted.
    #[schema(max_items = 256)]
    spares: Vec<NewReplica>,
    /// Copies that each shard should have, the primary included. By default the setting.
    #[schema(minimum = 1, maximum = 16, example = 2)]
    replication_factor: Option<u32>,
}

#[derive(Serialize, utoipa::ToSchema)]
pub struct ReplicaPlan {
    /// Add each with `POST /shards/{id}/replicas`.
    replicas: Vec<ProposedReplica>,
    /// The shards that would still have too few copies.
    short: Vec<ShardId>,
    #[schema(example = json!(["10.0.0.9:6379"]))]
    unused: Vec<String>,
}

#[derive(Serialize, utoipa::ToSchema)]
pub struct ProposedReplica {
    #[schema(example = "s1")]
    shard: ShardId,
    #[schema(example = "10.0.0.7:6379")]
    address: String,
    zone: Option<String>,
}

impl NewReplica {
    fn checked(self) -> Result<(Endpoint, Option<String>), Problem> {
        check_zone(self.zone.as_deref())?;
        Ok((self.address.parse().map_err(Problem::invalid)?, self.zone))
    }
}

/// Add a replica
///
/// The server must be empty, or follow the shard's primary already.
#[utoipa::path(post, path = "/shards/{id}/replicas", tag = "replicas", operation_id = "add_replica",
    params(("id" = ShardId, Path, example = "s1")), request_body = NewReplica,
    responses(
        (status = 201, description = "The shard as it now is", body = ShardView),
        (status = 409, description = "The server is in use or holds keys, or the primary is down"),
        (status = 422, description = "The server is unreachable or in cluster mode"),
    ))]
pub async fn add(
    State(plane): Shared,
    Path(id): Path<ShardId>,
    Body(new): Body<NewReplica>,
) -> Result<(StatusCode, Json<ShardView>), Problem> {
    let (server, zone) = new.checked()?;
    membership::add(&plane, &id, server, zone).await?;
    Ok((StatusCode::CREATED, shards::view(&plane, &id)?))
}

/// Remove a replica
///
/// It stops following the primary, and keeps its data.
#[utoipa::path(delete, path = "/shards/{id}/replicas/{address}", tag = "replicas", operation_id = "remove_replica",
    params(("id" = ShardId, Path, example = "s1"), ("address" = String, Path, example = "127.0.0.1:7011")),
    responses(
        (status = 204, description = "Removed"),
        (status = 409, description = "The write quorum needs it"),
    ))]
pub async fn remove(
    State(plane): Shared,
    Path((id, address)): Path<(ShardId, String)>,
) -> Result<StatusCode, Problem> {
    membership::remove(&plane, &id, &address.parse().map_err(Problem::not_found)?).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Make a replica the primary
///
/// Requests wait while the replica catches up, and nothing is lost. A primary that is down can
/// only be replaced with `force`.
#[utoipa::path(post, path = "/shards/{id}/failover", tag = "replicas", operation_id = "fail_over",
    params(("id" = ShardId, Path, example = "s1")), request_body = FailoverOrder,
    responses(
        (status = 200, description = "The shard as it now is", body = Failover),
        (status = 409, description = "No replica is fit, or writes would be lost; the detail says which"),
    ))]
pub async fn fail_over(
    State(plane): Shared,
    Path(id): Path<ShardId>,
    Body(order): Body<FailoverOrder>,
) -> Result<Json<Failover>, Problem> {
    let warning = failover::run(&plane, &id, order.to.as_ref(), order.force).await?;
    Ok(Json(Failover { shard: shards::view(&plane, &id)?.0, warning }))
}

/// Change a primary's login or name, or replace a dead one
///
/// Another server is taken only if none of the shard's answers. It must be empty, or restored from
/// the shard's files.
#[utoipa::path(put, path = "/shards/{id}/primary", tag = "replicas", operation_id = "set_primary",
    params(("id" = ShardId, Path, example = "s1")), request_body = NewPrimary,
    responses(
        (status = 200, description = "The shard as it now is", body = ShardView),
        (status = 409, description = "The shard is up, the server holds other keys, or force is missing"),
        (status = 422, description = "The server is unreachable, a replica, or in cluster mode"),
    ))]
pub async fn set_primary(
    State(plane): Shared,
    Path(id): Path<ShardId>,
    Body(new): Body<NewPrimary>,
) -> Result<Json<ShardView>, Problem> {
    replace::run(&plane, &id, new.address.parse().map_err(Problem::invalid)?, new.force).await?;
    shards::view(&plane, &id)
}

/// Propose replicas
///
/// Shares spare servers out so that no shard has two copies on one host or in one zone. Changes
/// nothing.
#[utoipa::path(post, path = "/replica-plans", tag = "replicas", operation_id = "plan_replicas",
    request_body = ReplicaPlanOrder,
    responses((status = 200, description = "The proposal", body = ReplicaPlan)))]
pub async fn plan(
    State(plane): Shared,
    Body(order): Body<ReplicaPlanOrder>,
) -> Result<Json<ReplicaPlan>, Problem> {
    let state = plane.cluster.state();
    let factor = order.replication_factor.unwrap_or(state.settings.replication_factor) as usize;
    within("replication_factor", factor, 1, MAX_REPLICAS + 1)?;
    within("the number of spares", order.spares.len(), 0, MOST_SPARES)?;
    let spares: Vec<_> =
        order.spares.into_iter().map(NewReplica::checked).collect::<Result<_, _>>()?;
    let shards = &state.map.shards;
    for (at, (spare, _)) in spares.iter().enumerate() {
        let mut others =
            shards.iter().flat_map(members).chain(spares[..at].iter().map(|(other, _)| other));
        if others.any(|other| other.address == spare.address) {
            return Err(Problem::invalid(format!(
                "{spare} is in a shard or named twice; list each spare once"
            )));
        }
    }
    let propose = move || propose(&state.map.shards, &spares, factor);
    tokio::task::spawn_blocking(propose).await.map(Json).map_err(Problem::internal)
}

fn propose(shards: &[Shard], spares: &[(Endpoint, Option<String>)], factor: usize) -> ReplicaPlan {
    let present: Vec<_> = shards.iter().map(Place::of_members).collect();
    let places: Vec<_> = spares
        .iter()
        .map(|(spare, zone)| Place { address: &spare.address, zone: zone.as_deref() })
        .collect();
    let mut copies: Vec<_> = present.iter().map(Vec::len).collect();
    let (mut replicas, mut unused) = (Vec::new(), Vec::new());
    for ((spare, zone), taker) in spares.iter().zip(proposal::assign(&present, &places, factor)) {
        let Some(at) = taker else {
            unused.push(spare.to_string());
            continue;
        };
        copies[at] += 1;
        replicas.push(ProposedReplica {
            shard: shards[at].id.clone(),
            address: spare.to_string(),
            zone: zone.clone(),
        });
    }
    let short = shards.iter().zip(copies).filter(|(_, copies)| *copies < factor);
    ReplicaPlan { replicas, short: short.map(|(shard, _)| shard.id.clone()).collect(), unused }
}

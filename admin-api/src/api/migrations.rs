//! Starting, following and steering migrations.

use axum::{
    Json,
    extract::State,
    http::{StatusCode, header},
    response::{AppendHeaders, IntoResponse, Response},
};
use serde::Deserialize;
use slotwise_topology::{ShardId, SlotSet};

use super::{
    PREFIX, Ranges, Shared,
    extract::{Body, Path, Query},
    shards::present,
};
use crate::{
    Problem,
    migration::{self, Change, Migration, Order},
    problem::counted,
    settings::within,
};

type Shown = Result<Json<Migration>, Problem>;

#[derive(Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewMigration {
    /// Those that the target already owns are left alone.
    #[schema(value_type = Ranges)]
    slots: SlotSet,
    #[schema(example = "s2")]
    to: ShardId,
    /// The throttle; none by default.
    #[schema(minimum = 1, maximum = 1000000000, example = 5000)]
    max_keys_per_sec: Option<u64>,
    /// Go on although the target evicts keys to make room. For caches.
    #[serde(default)]
    allow_eviction: bool,
}

#[derive(Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub struct MigrationChange {
    /// Null lifts the throttle.
    #[serde(default, deserialize_with = "present")]
    #[schema(value_type = Option<u64>, minimum = 1, maximum = 1000000000, example = 20000)]
    max_keys_per_sec: Option<Option<u64>>,
}

#[derive(Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Paging {
    /// 100 by default.
    #[param(minimum = 1, maximum = 1000, nullable = false)]
    limit: Option<u32>,
    /// Only migrations with a lower id.
    #[param(nullable = false)]
    before: Option<u64>,
    /// Only those that are queued, running or paused.
    #[serde(default)]
    unfinished: bool,
}

pub fn accepted(migration: Migration) -> Response {
    let location = [(header::LOCATION, format!("{PREFIX}/migrations/{}", migration.id))];
    (StatusCode::ACCEPTED, location, Json(migration)).into_response()
}

/// Move slots to a shard
#[utoipa::path(post, path = "/migrations", tag = "migrations", operation_id = "start_migration",
    request_body = NewMigration,
    responses(
        (status = 202, description = "The migration, which goes on by itself", body = Migration),
        (status = 404, description = "There is no such shard"),
        (status = 409, description = "A server is down, or the target is too full or too old"),
    ))]
pub async fn start(
    State(plane): Shared,
    Body(new): Body<NewMigration>,
) -> Result<Response, Problem> {
    let NewMigration { slots, to, max_keys_per_sec, allow_eviction } = new;
    if slots.is_empty() {
        return Err(Problem::invalid("slots is empty; give ranges such as [[0,99]]"));
    }
    let reason = format!("move {} to {to}", counted(slots.len() as u64, "slot"));
    let order =
        Order { slots: vec![(to, slots)], epoch: None, max_keys_per_sec, allow_eviction, reason };
    migration::submit(&plane, order).await.map(accepted)
}

/// List migrations, newest first
///
/// A `Link` header with `rel="next"` leads to older ones.
#[utoipa::path(get, path = "/migrations", tag = "migrations", operation_id = "list_migrations",
    params(Paging), responses((status = 200, description = "One page", body = Vec<Migration>)))]
pub async fn list(State(plane): Shared, Query(paging): Query<Paging>) -> Result<Response, Problem> {
    let limit = paging.limit.unwrap_or(100);
    within("limit", limit, 1, 1000)?;
    let mut page = if paging.unfinished {
        let older = |migration: &Migration| paging.before.is_none_or(|id| migration.id < id);
        plane.migrations.unfinished().into_iter().rev().filter(older).collect()
    } else {
        plane.migrations.page(paging.before, limit + 1).await?
    };
    let filter = if paging.unfinished { "&unfinished=true" } else { "" };
    let more = page.len() > limit as usize;
    page.truncate(limit as usize);
    let next = page.last().filter(|_| more).map(|Migration { id, .. }| {
        (
            header::LINK,
            format!("<{PREFIX}/migrations?limit={limit}&before={id}{filter}>; rel=\"next\""),
        )
    });
    Ok((AppendHeaders(next), Json(page)).into_response())
}

/// Show a migration
#[utoipa::path(get, path = "/migrations/{id}", tag = "migrations", operation_id = "show_migration",
    params(("id" = u64, Path, example = 1)),
    responses((status = 200, description = "The migration", body = Migration)))]
pub async fn show(State(plane): Shared, Path(id): Path<u64>) -> Shown {
    plane.migrations.find(id).await.map(Json)
}

/// Change a migration's throttle
#[utoipa::path(patch, path = "/migrations/{id}", tag = "migrations", operation_id = "throttle_migration",
    params(("id" = u64, Path, example = 1)), request_body = MigrationChange,
    responses(
        (status = 200, description = "The migration", body = Migration),
        (status = 409, description = "It has ended"),
    ))]
pub async fn throttle(
    State(plane): Shared,
    Path(id): Path<u64>,
    Body(body): Body<MigrationChange>,
) -> Shown {
    match body.max_keys_per_sec {
        Some(rate) => migration::change(&plane, id, Change::Throttle(rate)).await.map(Json),
        None => plane.migrations.find(id).await.map(Json),
    }
}

/// Pause a migration
///
/// What is handed over stays so. The wave in progress is dropped, and copied again later.
#[utoipa::path(post, path = "/migrations/{id}/pause", tag = "migrations", operation_id = "pause_migration",
    params(("id" = u64, Path, example = 1)),
    responses(
        (status = 200, description = "The migration", body = Migration),
        (status = 409, description = "It has ended"),
    ))]
pub async fn pause(State(plane): Shared, Path(id): Path<u64>) -> Shown {
    migration::change(&plane, id, Change::Pause).await.map(Json)
}

/// Resume a paused migration
#[utoipa::path(post, path = "/migrations/{id}/resume", tag = "migrations", operation_id = "resume_migration",
    params(("id" = u64, Path, example = 1)),
    responses(
        (status = 200, description = "The migration", body = Migration),
        (status = 409, description = "It has ended"),
    ))]
pub async fn resume(State(plane): Shared, Path(id): Path<u64>) -> Shown {
    migration::change(&plane, id, Change::Resume).await.map(Json)
}

/// Cancel a migration
///
/// What is handed over stays so. Half-made copies are deleted.
#[utoipa::path(post, path = "/migrations/{id}/cancel", tag = "migrations", operation_id = "cancel_migration",
    params(("id" = u64, Path, example = 1)),
    responses(
        (status = 200, description = "The migration", body = Migration),
        (status = 409, description = "It has ended otherwise"),
    ))]
pub async fn cancel(State(plane): Shared, Path(id): Path<u64>) -> Shown {
    migration::change(&plane, id, Change::Cancel).await.map(Json)
}

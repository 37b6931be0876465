//! The numbered databases, and pinning one to a slot.

use std::collections::BTreeMap;

use axum::{Json, extract::State};
use serde::{Deserialize, Serialize};
use slotwise_topology::{Map, ShardId, Slot};

use super::{Shared, extract::Path};
use crate::{Problem, pin, plane::Plane};

/// With more databases than this, the list leaves out the later ones that are not in use.
const ALWAYS_LISTED: u32 = 256;

#[derive(Clone, Debug, Serialize, Deserialize, utoipa::ToSchema)]
pub struct DatabaseView {
    #[schema(example = 3)]
    pub db: u32,
    /// Over all shards, as of the last second.
    #[schema(example = 1204)]
    pub keys: u64,
    /// Where all its keys are. Null unless it is pinned.
    pub slot: Option<Slot>,
    pub shard: Option<ShardId>,
}

fn views(plane: &Plane, map: &Map) -> BTreeMap<u32, DatabaseView> {
    let view = |db| {
        let slot = map.pinned.get(&db).copied();
        let shard = slot.and_then(|slot| map.owner(slot)).map(|shard| shard.id.clone());
        DatabaseView { db, keys: 0, slot, shard }
    };
    let listed = (0..map.databases.min(ALWAYS_LISTED)).chain(map.pinned.keys().copied());
    let mut views: BTreeMap<_, _> = listed.map(|db| (db, view(db))).collect();
    for status in map.shards.iter().filter_map(|s| plane.backends.status(&s.primary.address)) {
        for found in status.info.databases().filter(|found| found.number < map.databases) {
            views.entry(found.number).or_insert_with(|| view(found.number)).keys += found.keys;
        }
    }
    views
}

/// List the databases
#[utoipa::path(get, path = "/databases", tag = "databases", operation_id = "list_databases",
    responses((status = 200, description = "By number", body = Vec<DatabaseView>)))]
pub async fn list(State(plane): Shared) -> Json<Vec<DatabaseView>> {
    Json(views(&plane, &plane.map()).into_values().collect())
}

/// Pin an empty database
///
/// All its keys will be in one slot, so every command works across them as on one Redis.
#[utoipa::path(put, path = "/databases/{db}/pin", tag = "databases", operation_id = "pin_database",
    params(("db" = u32, Path, minimum = 1, example = 3)),
    responses(
        (status = 200, description = "The database", body = DatabaseView),
        (status = 409, description = "It holds keys, a shard is down, or a migration is running"),
        (status = 422, description = "Database 0 cannot be pinned"),
    ))]
pub async fn pin(State(plane): Shared, Path(db): Path<u32>) -> Result<Json<DatabaseView>, Problem> {
    change(&plane, db, true).await
}

/// Unpin an empty database
#[utoipa::path(delete, path = "/databases/{db}/pin", tag = "databases", operation_id = "unpin_database",
    params(("db" = u32, Path, minimum = 1, example = 3)),
    responses(
        (status = 200, description = "The database", body = DatabaseView),
        (status = 409, description = "It holds keys, a shard is down, or a migration is running"),
    ))]
pub async fn unpin(
    State(plane): Shared,
    Path(db): Path<u32>,
) -> Result<Json<DatabaseView>, Problem> {
    change(&plane, db, false).await
}

async fn change(plane: &Plane, db: u32, pinned: bool) -> Result<Json<DatabaseView>, Problem> {
    pin::set(plane, db, pinned).await?;
    let unused = DatabaseView { db, keys: 0, slot: None, shard: None };
    Ok(Json(views(plane, &plane.map()).remove(&db).unwrap_or(unused)))
}

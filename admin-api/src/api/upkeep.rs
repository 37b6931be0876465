//! Checking the cluster, repairing it, and backing up the control plane.

use axum::{Json, extract::State, http::header, response::IntoResponse};
use serde::{Deserialize, Serialize};
use slotwise_topology::Epoch;

use super::{Shared, extract::Body};
use crate::{
    Problem, backup,
    check::{self, CheckReport, Strays},
};

#[derive(Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub struct RepairOrder {
    /// Without it nothing is deleted, and the answer says what would be.
    #[serde(default)]
    confirm: bool,
    /// The epoch of the answer or the check that showed the keys. Needed with `confirm`.
    epoch: Option<Epoch>,
}

#[derive(Serialize, utoipa::ToSchema)]
pub struct Repair {
    /// False if this only says what would be deleted.
    deleted: bool,
    epoch: Epoch,
    stray_keys: Vec<Strays>,
}

/// Look for keys on the wrong shard, and servers or routers that disagree with the map
///
/// It reads the name of every key, and changes nothing.
#[utoipa::path(get, path = "/check", tag = "upkeep", operation_id = "check",
    responses((status = 200, description = "What was found", body = CheckReport)))]
pub async fn check(State(plane): Shared) -> Json<CheckReport> {
    Json(check::run(&plane).await)
}

/// Delete the keys that are on the wrong shard
#[utoipa::path(post, path = "/check/repair", tag = "upkeep", operation_id = "repair",
    request_body = RepairOrder,
    responses(
        (status = 200, description = "What was deleted, or would be", body = Repair),
        (status = 409, description = "The epoch has passed, a shard is down, or a migration is running"),
    ))]
pub async fn repair(
    State(plane): Shared,
    Body(order): Body<RepairOrder>,
) -> Result<Json<Repair>, Problem> {
    if !order.confirm {
        let CheckReport { epoch, stray_keys, .. } = check::run(&plane).await;
        return Ok(Json(Repair { deleted: false, epoch, stray_keys }));
    }
    let epoch = order.epoch.ok_or_else(|| {
        Problem::invalid("epoch is missing; ask without confirm to see what would be deleted, and pass that answer's epoch")
    })?;
    Ok(Json(Repair { deleted: true, epoch, stray_keys: check::repair(&plane, epoch).await? }))
}

/// Download a copy of the SQLite file
///
/// It holds no passwords. A start from it takes them from `--backend` or `--recover-from`.
#[utoipa::path(get, path = "/backup", tag = "upkeep", operation_id = "back_up",
    responses((status = 200, description = "The file", content_type = "application/vnd.sqlite3")))]
pub async fn back_up(State(plane): Shared) -> Result<impl IntoResponse, Problem> {
    // In a task of its own, so that a client who hangs up leaves no draft behind.
    let content = tokio::spawn(async move { backup::take(&plane).await })
        .await
        .map_err(Problem::internal)??;
    let headers = [
        (header::CONTENT_TYPE, "application/vnd.sqlite3"),
        (header::CONTENT_DISPOSITION, "attachment; filename=\"slotwise.db\""),
    ];
    Ok((headers, content))
}

//! `GET` and `PATCH /settings`.

use axum::{Json, extract::State};
use serde_json::{Value, json};

use super::{
    Shared,
    extract::{self, Body},
};
use crate::{Problem, problem::counted, settings::Settings};

/// Show the cluster's settings
#[utoipa::path(get, path = "/settings", tag = "settings", operation_id = "show_settings",
    responses((status = 200, description = "The settings", body = Settings)))]
pub async fn show(State(plane): Shared) -> Json<Settings> {
    Json(plane.cluster.state().settings.clone())
}

/// Change some settings
#[utoipa::path(patch, path = "/settings", tag = "settings", operation_id = "change_settings",
    request_body(content = Settings, example = json!({"hot_key_copies": true})),
    responses(
        (status = 200, description = "The settings as they now are", body = Settings),
        (status = 409, description = "A shard has too few replicas for the write quorum"),
    ))]
pub async fn change(
    State(plane): Shared,
    Body(patch): Body<Value>,
) -> Result<Json<Settings>, Problem> {
    let mut draft = plane.cluster.edit().await;
    let mut merged = json!(draft.settings);
    merge(&mut merged, &patch);
    let settings: Settings = extract::parse(merged.to_string().as_bytes())?;
    settings.check()?;
    let quorum = settings.write_quorum as usize;
    if settings.write_quorum > draft.settings.write_quorum
        && let Some(shard) =
            draft.map.shards.iter().find(|s| !s.slots.is_empty() && s.replicas.len() + 1 < quorum)
    {
        return Err(Problem::conflict(format!(
            "shard {} has {}, so every write to it would miss a quorum of {quorum}; \
             add replicas first",
            shard.id,
            counted(shard.replicas.len() as u64, "replica")
        )));
    }
    if settings != draft.settings {
        draft.map.policy = settings.policy();
        draft.settings = settings.clone();
        let map = draft.commit().await?;
        plane.events.record("settings_changed", format!("settings were changed: {patch}"));
        plane.routers.wait_for(map.epoch).await;
    }
    Ok(Json(settings))
}

fn merge(value: &mut Value, patch: &Value) {
    match (value, patch) {
        (Value::Object(fields), Value::Object(changes)) => {
            for (name, change) in changes {
                merge(fields.entry(name).or_insert(Value::Null), change);
            }
        }
        (value, _) => *value = patch.clone(),
    }
}

//! `GET /load`, `/hot-keys` and `/alerts`: how the cluster is doing now.

use axum::{Json, extract::State};
use serde::{Deserialize, Serialize};
use slotwise_topology::{RouterId, ShardId, placement::Layout};
use utoipa::{IntoParams, ToSchema};

use super::{Shared, extract::Query};
use crate::{
    Problem,
    alerts::Alert,
    load::{
        hot_keys::{HotKey, hottest},
        per_sec,
        series::Point,
    },
    sample,
    settings::within,
};

const TOTAL_OVER_SECS: usize = 3;

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Load {
    /// The whole cluster, over the last three seconds.
    pub total: Point,
    /// Reads that routers answered from hot-key copies. No shard's rate includes them.
    #[schema(example = 0.0)]
    pub copy_hits_per_sec: f64,
    #[schema(example = 2.5)]
    pub cross_shard_transactions_per_sec: f64,
    pub shards: Vec<ShardLoad>,
    /// Those that have just reported.
    pub routers: Vec<RouterLoad>,
}

/// Smoothed over about four seconds.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct ShardLoad {
    pub id: ShardId,
    #[schema(example = 8000.0)]
    pub requests_per_sec: f64,
    /// In both directions.
    #[schema(example = 1200000.0)]
    pub bytes_per_sec: f64,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct RouterLoad {
    pub id: RouterId,
    #[schema(example = 24000.0)]
    pub requests_per_sec: f64,
    #[schema(example = 120)]
    pub connections: u64,
}

/// Each list has 16384 entries, one for each slot.
#[derive(Serialize, ToSchema)]
pub struct SlotLoad {
    requests_per_sec: Vec<f32>,
    bytes_per_sec: Vec<f32>,
    /// Keys and their memory are estimates, from a sample.
    keys: Vec<u64>,
    bytes: Vec<u64>,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Top {
    /// 20 by default.
    #[param(minimum = 1, maximum = 1000, example = 20)]
    limit: Option<usize>,
}

/// Show the present load, by shard and by router
#[utoipa::path(get, path = "/load", tag = "load", operation_id = "show_load",
    responses((status = 200, description = "The load", body = Load)))]
pub async fn show(State(plane): Shared) -> Json<Load> {
    let layout = Layout::of(&plane.map());
    let readings = plane.meter.read();
    let rates = &readings.recent.per_sec;
    let totals = layout.totals(&rates.requests).into_iter().zip(layout.totals(&rates.bytes));
    let shards = layout.members.into_iter().zip(totals).map(
        |(member, (requests_per_sec, bytes_per_sec))| ShardLoad {
            id: member.id,
            requests_per_sec,
            bytes_per_sec,
        },
    );
    let routers = readings.reports().map(|(id, load)| RouterLoad {
        id: id.clone(),
        requests_per_sec: per_sec(load, load.requests),
        connections: load.connections,
    });
    let mut routers: Vec<_> = routers.collect();
    routers.sort_by(|a, b| a.id.cmp(&b.id));
    Json(Load {
        total: readings.series.stretch(0, TOTAL_OVER_SECS).point(),
        copy_hits_per_sec: readings.per_sec(|load| load.copy_hits),
        cross_shard_transactions_per_sec: readings.per_sec(|load| load.cross_shard_transactions),
        shards: shards.collect(),
        routers,
    })
}

/// Show the traffic and size of every slot
#[utoipa::path(get, path = "/load/slots", tag = "load", operation_id = "show_slot_load",
    responses((status = 200, description = "Figures by slot", body = SlotLoad)))]
pub async fn slots(State(plane): Shared) -> Json<SlotLoad> {
    let (sizes, rates) = (sample::sizes(&plane), plane.meter.read().recent.per_sec.clone());
    let short = |values: &[f64]| {
        values.iter().map(|value| (value * 100.0).round() as f32 / 100.0).collect()
    };
    let whole = |values: &[f64]| values.iter().map(|value| value.round() as u64).collect();
    Json(SlotLoad {
        requests_per_sec: short(&rates.requests),
        bytes_per_sec: short(&rates.bytes),
        keys: whole(&sizes.keys),
        bytes: whole(&sizes.bytes),
    })
}

/// List the hottest keys
#[utoipa::path(get, path = "/hot-keys", tag = "load", operation_id = "list_hot_keys", params(Top),
    responses((status = 200, description = "Hottest first", body = Vec<HotKey>)))]
pub async fn hot_keys(
    State(plane): Shared,
    Query(top): Query<Top>,
) -> Result<Json<Vec<HotKey>>, Problem> {
    let limit = top.limit.unwrap_or(20);
    within("limit", limit, 1, 1000)?;
    Ok(Json(hottest(&plane.meter.read(), &plane.map(), limit)))
}

/// List the alerts that are raised
#[utoipa::path(get, path = "/alerts", tag = "load", operation_id = "list_alerts",
    responses((status = 200, description = "Gravest first; empty when all is well", body = Vec<Alert>)))]
pub async fn alerts(State(plane): Shared) -> Json<Vec<Alert>> {
    Json(plane.alerts.raised())
}

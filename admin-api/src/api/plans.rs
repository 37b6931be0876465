//! `POST /plans` and `POST /rebalance`.

use axum::{Json, extract::State, response::IntoResponse};
use serde::Deserialize;
use slotwise_topology::{
    Epoch, ShardId,
    placement::{Goal, Options, Strategy},
};

use super::{Shared, extract::Body, migrations::accepted};
use crate::{
    Problem,
    migration::{Migration, Order},
    planning::{self, view::PlanView},
};

#[derive(Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub struct PlanRequest {
    /// `balanced` by default.
    strategy: Option<Strategy>,
    /// Shards that are to end with no slots.
    drain: Option<Vec<ShardId>>,
    /// For `ring` and `bounded`: virtual nodes per unit of weight. 160 by default.
    #[schema(minimum = 1, maximum = 10000, example = 160)]
    vnodes: Option<u32>,
    /// How far a shard may be from its share: 0.25 by default for `bounded`, and 0.05 for `load`
    /// and `memory`.
    #[schema(minimum = 0.001, maximum = 10, example = 0.05)]
    epsilon: Option<f64>,
}

/// A plan's request, and how to carry it out.
#[derive(Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub struct RebalanceRequest {
    strategy: Option<Strategy>,
    drain: Option<Vec<ShardId>>,
    #[schema(minimum = 1, maximum = 10000, example = 160)]
    vnodes: Option<u32>,
    #[schema(minimum = 0.001, maximum = 10, example = 0.05)]
    epsilon: Option<f64>,
    /// The epoch of a plan that you have seen. The request is refused if the map has changed.
    epoch: Option<Epoch>,
    /// No limit by default.
    #[schema(minimum = 1, maximum = 1000000000, example = 50000)]
    max_keys_per_sec: Option<u64>,
    /// Go on although a target evicts keys to make room. For caches.
    #[serde(default)]
    allow_eviction: bool,
}

impl From<PlanRequest> for Goal {
    fn from(PlanRequest { strategy, drain, vnodes, epsilon }: PlanRequest) -> Self {
        let mut drain = drain.unwrap_or_default();
        drain.sort();
        drain.dedup();
        Self { strategy: strategy.unwrap_or_default(), options: Options { vnodes, epsilon }, drain }
    }
}

/// Plan a rebalance
///
/// Changes nothing.
#[utoipa::path(post, path = "/plans", tag = "placement", operation_id = "plan_rebalance",
    request_body(content = PlanRequest, example = json!({"strategy": "balanced", "drain": []})),
    responses(
        (status = 200, description = "The plan", body = PlanView),
        (status = 404, description = "There is no such shard to drain"),
        (status = 409, description = "No shard would be left, or the strategy has no measurements yet"),
    ))]
pub async fn plan(
    State(plane): Shared,
    Body(request): Body<PlanRequest>,
) -> Result<Json<PlanView>, Problem> {
    let goal = Goal::from(request);
    let (snapshot, plan) = planning::make(&plane, goal.clone()).await?;
    let shared = plane.clone();
    let describe = move || {
        let view = PlanView::new(&shared, &snapshot, goal.strategy, &plan);
        shared.planner.remember(view.epoch, goal, plan);
        Json(view)
    };
    plane.planner.compute(describe).await
}

/// Rebalance the slots, or drain shards
#[utoipa::path(post, path = "/rebalance", tag = "placement",
    request_body(content = RebalanceRequest, example = json!({"strategy": "balanced", "max_keys_per_sec": 50000})),
    responses(
        (status = 202, description = "The migration, `done` at once if nothing moves", body = Migration),
        (status = 409, description = "The epoch has passed, a migration is unfinished, or measurements are missing"),
    ))]
pub async fn rebalance(
    State(plane): Shared,
    Body(request): Body<RebalanceRequest>,
) -> Result<impl IntoResponse, Problem> {
    let RebalanceRequest {
        strategy,
        drain,
        vnodes,
        epsilon,
        epoch,
        max_keys_per_sec,
        allow_eviction,
    } = request;
    let goal = PlanRequest { strategy, drain, vnodes, epsilon }.into();
    let terms = Order { epoch, max_keys_per_sec, allow_eviction, ..Order::default() };
    planning::rebalance(&plane, goal, terms).await.map(accepted)
}

//! `POST /comparisons`: every strategy, tried on this cluster.

use axum::{Json, extract::State};
use serde::{Deserialize, Serialize};
use slotwise_topology::{
    Epoch, ShardId,
    placement::{Goal, Layout, Options, Plan, Spread, Strategy, Warning},
};
use utoipa::ToSchema;

use super::{Shared, extract::Body};
use crate::{Problem, planning::Snapshot};

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ComparisonRequest {
    drain: Option<Vec<ShardId>>,
    #[schema(minimum = 1, maximum = 10000, example = 160)]
    vnodes: Option<u32>,
    #[schema(minimum = 0.001, maximum = 10, example = 0.05)]
    epsilon: Option<f64>,
}

#[derive(Serialize, ToSchema)]
pub struct Comparison {
    epoch: Epoch,
    /// The cluster as it is.
    current: Evenness,
    strategies: Vec<Candidate>,
}

#[derive(Serialize, ToSchema)]
pub struct Candidate {
    strategy: Strategy,
    /// Null if the strategy cannot be used now.
    outcome: Option<Prospect>,
    /// Why it cannot.
    error: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub struct Prospect {
    #[schema(example = 4096)]
    slots_to_move: usize,
    #[schema(example = 250000)]
    keys_to_move: u64,
    #[schema(example = 42000000)]
    bytes_to_move: u64,
    after: Evenness,
    warnings: Vec<Warning>,
}

#[derive(Serialize, ToSchema)]
pub struct Evenness {
    slots: Spread,
    bytes: Spread,
    requests: Spread,
}

/// Compare the strategies on this cluster
///
/// What a rebalance by each would move, and how even it would leave the shards. Changes nothing.
#[utoipa::path(post, path = "/comparisons", tag = "placement", operation_id = "compare_strategies",
    request_body(content = ComparisonRequest, example = json!({"vnodes": 160})),
    responses((status = 200, description = "One entry for each strategy", body = Comparison)))]
pub async fn compare(
    State(plane): Shared,
    Body(ComparisonRequest { drain, vnodes, epsilon }): Body<ComparisonRequest>,
) -> Result<Json<Comparison>, Problem> {
    let (snapshot, options) = (Snapshot::take(&plane), Options { vnodes, epsilon });
    let goal = Goal { strategy: Strategy::Balanced, options, drain: drain.unwrap_or_default() };
    plane.planner.compute(move || comparison(&snapshot, &goal).map(Json)).await?
}

fn comparison(snapshot: &Snapshot, goal: &Goal) -> Result<Comparison, Problem> {
    // What stops `balanced` is a fault of the request, and would stop them all.
    let current = Evenness::of(snapshot, &snapshot.plan(goal)?.before);
    let candidate = |strategy| {
        let plan = snapshot.plan(&Goal { strategy, ..goal.clone() });
        let error = plan.as_ref().err().map(ToString::to_string);
        Candidate { strategy, outcome: plan.ok().map(|plan| Prospect::of(snapshot, plan)), error }
    };
    Ok(Comparison {
        epoch: snapshot.map.epoch,
        current,
        strategies: Strategy::ALL.map(candidate).into(),
    })
}

impl Prospect {
    fn of(snapshot: &Snapshot, plan: Plan) -> Self {
        Self {
            slots_to_move: plan.slots_to_move(),
            keys_to_move: plan.moved(&snapshot.sizes.keys).round() as u64,
            bytes_to_move: plan.moved(&snapshot.sizes.bytes).round() as u64,
            after: Evenness::of(snapshot, &plan.after),
            warnings: plan.warnings,
        }
    }
}

impl Evenness {
    fn of(snapshot: &Snapshot, layout: &Layout) -> Self {
        let spread = |totals: Vec<f64>| Spread::of(&totals, &layout.weights());
        Self {
            slots: spread(layout.counts().into_iter().map(|count| count as f64).collect()),
            bytes: spread(layout.totals(&snapshot.sizes.bytes)),
            requests: spread(layout.totals(&snapshot.requests_per_sec)),
        }
    }
}

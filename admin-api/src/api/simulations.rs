//! `POST /simulations`: the strategies on an imagined cluster.

use axum::{Json, extract::State};
use serde::Deserialize;
use slotwise_topology::{
    placement::{DEFAULT_VNODES, Layout, Member, Options, Strategy},
    simulate::{Change, DEFAULT_SWEEP, Keys, Report, Scenario},
};

use super::{Shared, extract::Body};
use crate::{Problem, settings::within};

const MAX_SHARDS: usize = 128;
const MAX_KEYS: u64 = 1_000_000;
const MAX_SWEEP: usize = 16;
/// Over all the rings of one request.
const MAX_RING_POINTS: u64 = 2_000_000;

#[derive(Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub struct SimulationRequest {
    /// The cluster before the change. This one's shards by default.
    #[schema(min_items = 1, max_items = 128)]
    shards: Option<Vec<Member>>,
    /// By default a shard of weight 1 is added.
    change: Option<Change>,
    /// All by default.
    #[schema(max_items = 9)]
    strategies: Option<Vec<Strategy>>,
    #[schema(minimum = 1, maximum = 10000, example = 160)]
    vnodes: Option<u32>,
    #[schema(minimum = 0.001, maximum = 10, example = 0.25)]
    epsilon: Option<f64>,
    /// Numbers of virtual nodes to try the ring with.
    #[schema(max_items = 16)]
    sweep: Option<Vec<u32>>,
    /// How many keys to generate. 100,000 by default.
    #[schema(minimum = 1, maximum = 1000000, example = 100000)]
    key_count: Option<u64>,
    /// The exponent of the generated keys' popularity. 0, the default, is uniform.
    #[schema(minimum = 0, maximum = 10, example = 0.99)]
    zipf: Option<f64>,
    /// Your own keys, instead of generated ones.
    #[schema(min_items = 1)]
    keys: Option<Vec<String>>,
}

/// Simulate a change of shards under each strategy
#[utoipa::path(post, path = "/simulations", tag = "placement",
    request_body(content = SimulationRequest, example = json!({
        "shards": [{"id": "s1"}, {"id": "s2"}, {"id": "s3"}], "change": {"remove": "s2"}, "zipf": 0.99
    })),
    responses((status = 200, description = "What each strategy would do", body = Report)))]
pub async fn simulate(
    State(plane): Shared,
    Body(mut request): Body<SimulationRequest>,
) -> Result<Json<Report>, Problem> {
    let shards = request.shards.take().unwrap_or_else(|| Layout::of(&plane.map()).members);
    let scenario = request.scenario(shards)?;
    plane.planner.compute(move || Ok(Json(scenario.run(&request.into_keys()?)?))).await?
}

impl SimulationRequest {
    fn scenario(&mut self, shards: Vec<Member>) -> Result<Scenario, Problem> {
        within("the number of shards", shards.len(), 1, MAX_SHARDS)?;
        let unused = (shards.len() + 1..)
            .filter_map(|n| format!("s{n}").parse().ok())
            .find(|id| shards.iter().all(|member| member.id != *id));
        let add = unused.map(|id| Change::Add(Member { id, weight: 1 }));
        let scenario = Scenario {
            change: self.change.take().or(add).ok_or_else(|| Problem::invalid("give a change"))?,
            strategies: self.strategies.take().unwrap_or_else(|| Strategy::ALL.into()),
            options: Options { vnodes: self.vnodes, epsilon: self.epsilon },
            sweep: self.sweep.take().unwrap_or_else(|| DEFAULT_SWEEP.into()),
            shards,
        };
        scenario.options.check()?;
        within("the number of strategies", scenario.strategies.len(), 0, Strategy::ALL.len())?;
        within("the length of sweep", scenario.sweep.len(), 0, MAX_SWEEP)?;
        if ring_points(&scenario) > MAX_RING_POINTS {
            return Err(Problem::invalid(format!(
                "the rings would have over {MAX_RING_POINTS} points together; use smaller weights, \
                 fewer virtual nodes or a shorter sweep, or run `slotwise simulate`"
            )));
        }
        Ok(scenario)
    }

    fn into_keys(self) -> Result<Keys, Problem> {
        let Some(list) = self.keys else {
            let (count, exponent) = (self.key_count.unwrap_or(100_000), self.zipf.unwrap_or(0.0));
            within("key_count", count, 1, MAX_KEYS)?;
            within("zipf", exponent, 0.0, 10.0)?;
            return Ok(Keys::zipf(count, exponent));
        };
        if list.is_empty() || self.key_count.is_some() || self.zipf.is_some() {
            return Err(Problem::invalid(
                "give either a list of one or more keys, or key_count and zipf",
            ));
        }
        let mut keys = Keys::new();
        list.iter().for_each(|key| keys.add(key.as_bytes(), 1.0));
        Ok(keys)
    }
}

fn ring_points(scenario: &Scenario) -> u64 {
    let changed = match &scenario.change {
        Change::Add(member) | Change::Reweight(member) => Some(member),
        Change::Remove(_) => None,
    };
    let weight: u64 =
        scenario.shards.iter().chain(changed).map(|member| u64::from(member.weight)).sum();
    let rings =
        scenario.strategies.iter().filter(|s| matches!(s, Strategy::Ring | Strategy::Bounded));
    let vnodes = rings
        .map(|_| scenario.options.vnodes.unwrap_or(DEFAULT_VNODES))
        .chain(scenario.sweep.iter().copied());
    weight.saturating_mul(vnodes.map(u64::from).sum())
}

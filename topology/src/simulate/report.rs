//! What a simulation found. Shares are fractions from 0 to 1.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Keys;
use crate::{
    ShardId,
    placement::{Plan, Spread, Strategy, Warning},
};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[schema(as = Simulation)]
pub struct Report {
    #[schema(example = 100000)]
    pub keys: u64,
    /// The share of keys that must move for every shard to end with exactly its weight's share.
    #[schema(example = 0.25)]
    pub least_moved: f64,
    pub strategies: Vec<Outcome>,
    /// The ring with other numbers of virtual nodes.
    pub sweep: Vec<SweepPoint>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Outcome {
    pub strategy: Strategy,
    /// The share of keys that change shard.
    #[schema(example = 0.25)]
    pub moved: f64,
    /// How keys lie after the change.
    pub keys: Spread,
    /// How requests lie after the change.
    pub requests: Spread,
    /// Where a removed shard's keys go. Empty for other changes.
    pub destinations: Vec<Destination>,
    pub warnings: Vec<Warning>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Destination {
    pub shard: ShardId,
    /// Of the removed shard's keys.
    #[schema(example = 0.5)]
    pub share: f64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct SweepPoint {
    #[schema(example = 160)]
    pub vnodes: u32,
    #[schema(example = 0.25)]
    pub moved: f64,
    pub keys: Spread,
    /// What theory gives for `keys.std_dev`, on average over shard names.
    #[schema(example = 0.068)]
    pub expected_std_dev: f64,
}

impl Outcome {
    pub(super) fn of(strategy: Strategy, plan: Plan, keys: &Keys) -> Self {
        let spread = |values| Spread::of(&plan.after.totals(values), &plan.after.weights());
        Self {
            strategy,
            moved: plan.moved(&keys.counts) / keys.total(),
            keys: spread(&keys.counts),
            requests: spread(&keys.requests),
            destinations: destinations(&plan, keys),
            warnings: plan.warnings,
        }
    }
}

fn destinations(Plan { before, after, .. }: &Plan, keys: &Keys) -> Vec<Destination> {
    let mut arrivals = vec![0.0; after.members.len()];
    for slot in before.changed(after).filter(|&slot| after.members[before.owners[slot]].weight == 0)
    {
        arrivals[after.owners[slot]] += keys.counts[slot];
    }
    let total: f64 = arrivals.iter().sum();
    let takers = after.members.iter().zip(arrivals).filter(|(_, count)| *count > 0.0);
    takers
        .map(|(member, count)| Destination { shard: member.id.clone(), share: count / total })
        .collect()
}

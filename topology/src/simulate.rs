//! Compares the strategies on an imagined cluster, before and after one change.

mod keys;
mod report;
#[cfg(test)]
mod tests;

pub use keys::{Keys, MAX_GENERATED_KEYS};
pub use report::{Destination, Outcome, Report, SweepPoint};
use serde::{Deserialize, Serialize};

use crate::{
    MAX_SHARDS, SLOT_COUNT, ShardId,
    placement::{
        Goal, Layout, MAX_WEIGHT, Member, Options, Plan, PlanError, Spread, Strategy, initial_split,
    },
};

pub const DEFAULT_SWEEP: [u32; 7] = [1, 4, 16, 64, 160, 256, 1024];

#[derive(Clone, Debug, PartialEq)]
pub struct Scenario {
    /// The cluster before the change, in the order added.
    pub shards: Vec<Member>,
    pub change: Change,
    pub strategies: Vec<Strategy>,
    pub options: Options,
    /// Numbers of virtual nodes to try the ring with.
    pub sweep: Vec<u32>,
}

/// What happens to the cluster.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Change {
    Add(Member),
    Remove(ShardId),
    Reweight(Member),
}

impl Scenario {
    /// Shards `s1` to `s<count>` of weight 1, to which one more is added, under every strategy.
    pub fn growing(count: usize) -> Self {
        let member = |n: usize| Some(Member { id: format!("s{n}").parse().ok()?, weight: 1 });
        let mut shards: Vec<Member> = (1..=count.min(MAX_SHARDS) + 1).filter_map(member).collect();
        let added = shards.remove(shards.len() - 1);
        Self {
            shards,
            change: Change::Add(added),
            strategies: Strategy::ALL.into(),
            options: Options::default(),
            sweep: DEFAULT_SWEEP.into(),
        }
    }

    /// Each strategy starts from its own placement of the old cluster.
    pub fn run(&self, keys: &Keys) -> Result<Report, PlanError> {
        let (before, after) = self.members()?;
        let change = |strategy, options| {
            let goal = Goal { strategy, options, drain: Vec::new() };
            let start = Plan::new(evenly_split(&before), &goal, keys.measurements())?.after;
            let layout = Layout { members: after.clone(), owners: start.owners };
            Plan::new(layout, &goal, keys.measurements())
        };
        let outcome =
            |&strategy: &Strategy| Ok(Outcome::of(strategy, change(strategy, self.options)?, keys));
        let point = |&vnodes: &u32| {
            let plan = change(Strategy::Ring, Options { vnodes: Some(vnodes), epsilon: None })?;
            Ok(SweepPoint {
                vnodes,
                moved: plan.moved(&keys.counts) / keys.total(),
                keys: Spread::of(&plan.after.totals(&keys.counts), &plan.after.weights()),
                expected_std_dev: ring_std_dev(&after, vnodes),
            })
        };
        Ok(Report {
            keys: keys.total() as u64,
            least_moved: shares(&before).zip(shares(&after)).map(|(a, b)| (b - a).max(0.0)).sum(),
            strategies: self.strategies.iter().map(outcome).collect::<Result<_, PlanError>>()?,
            sweep: self.sweep.iter().map(point).collect::<Result<_, PlanError>>()?,
        })
    }

    /// The same members before and after the change, with weight 0 while absent.
    fn members(&self) -> Result<(Vec<Member>, Vec<Member>), PlanError> {
        let (mut before, mut after) = (self.shards.clone(), self.shards.clone());
        let position = |id: &ShardId| {
            let found = self.shards.iter().position(|member| member.id == *id);
            found.ok_or_else(|| PlanError::UnknownShard(id.clone()))
        };
        match &self.change {
            Change::Add(member) => {
                before.push(Member { weight: 0, ..member.clone() });
                after.push(member.clone());
                check(&after)?;
            }
            Change::Remove(id) => after[position(id)?].weight = 0,
            Change::Reweight(member) => {
                after[position(&member.id)?].weight = member.weight;
                check(&after)?;
            }
        }
        check(&self.shards)?;
        Ok((before, after))
    }
}

fn check(members: &[Member]) -> Result<(), PlanError> {
    match members.len() {
        0 => return Err(PlanError::NoShardLeft),
        count if count > MAX_SHARDS => return Err(PlanError::TooManyShards),
        _ => {}
    }
    for (at, member) in members.iter().enumerate() {
        if !(1..=MAX_WEIGHT).contains(&member.weight) {
            return Err(PlanError::Weight(member.weight));
        }
        if members[..at].iter().any(|other| other.id == member.id) {
            return Err(PlanError::DuplicateShard(member.id.clone()));
        }
    }
    Ok(())
}

/// A new cluster. A member that has yet to be added comes last, and gets nothing.
fn evenly_split(members: &[Member]) -> Layout {
    let mut owners = vec![0; SLOT_COUNT];
    let present = members.iter().filter(|member| member.weight > 0).count();
    for (at, slots) in initial_split(present).iter().enumerate() {
        slots.iter().for_each(|slot| owners[slot.index()] = at);
    }
    Layout { members: members.to_vec(), owners }
}

fn shares(members: &[Member]) -> impl Iterator<Item = f64> {
    let total: f64 = members.iter().map(|member| f64::from(member.weight)).sum();
    members.iter().map(move |member| f64::from(member.weight) / total)
}

/// With `k` of a ring's `n` random points, a shard's part of the ring is Beta(k, n - k).
fn ring_std_dev(members: &[Member], vnodes: u32) -> f64 {
    let points: f64 = members.iter().map(|member| f64::from(member.weight * vnodes)).sum();
    let present = || shares(members).filter(|&share| share > 0.0);
    let variances: f64 = present().map(|share| (1.0 - share) / (share * (points + 1.0))).sum();
    (variances / present().count() as f64).sqrt()
}

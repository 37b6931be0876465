//! The planner: from today's map and a goal to a list of moves.

use serde::{Deserialize, Serialize};

use super::{
    DEFAULT_VNODES, Layout, MAX_VNODES, MAX_WEIGHT, Move, Options, Strategy, balanced,
    layout::staying, maglev, measured, numbered, rendezvous, ring,
};
use crate::{MAX_SHARDS, Map, SLOT_COUNT, ShardId};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Goal {
    pub strategy: Strategy,
    pub options: Options,
    /// Shards that are to end with no slots.
    pub drain: Vec<ShardId>,
}

/// Figures for each of the 16384 slots, where there are any.
#[derive(Clone, Copy, Debug, Default)]
pub struct Measurements<'a> {
    pub requests_per_sec: Option<&'a [f64]>,
    pub bytes: Option<&'a [f64]>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Plan {
    pub before: Layout,
    /// Drained shards have weight 0 here.
    pub after: Layout,
    pub warnings: Vec<Warning>,
}

/// Something to know before carrying out a plan.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Warning {
    pub kind: WarningKind,
    #[schema(example = "jump has no weights, so every shard gets an equal share")]
    pub message: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum WarningKind {
    WeightsIgnored,
    Renumbered,
    HeavySlot,
    OutOfReach,
    BigKey,
    TightMemory,
    ShardDown,
    MigrationRunning,
}

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum PlanError {
    #[error("there is no strategy {0:?}; choose one of {names}", names = Strategy::ALL.map(Strategy::name).join(", "))]
    UnknownStrategy(String),
    #[error("there is no shard {0}")]
    UnknownShard(ShardId),
    #[error("there is already a shard {0}")]
    DuplicateShard(ShardId),
    #[error("no shard would be left to take the slots; keep at least one")]
    NoShardLeft,
    #[error("there are more than {MAX_SHARDS} shards")]
    TooManyShards,
    #[error("a weight of {0} is out of range; give 1 to {MAX_WEIGHT}")]
    Weight(u32),
    #[error("{0} virtual nodes is out of range; give 1 to {MAX_VNODES}")]
    Vnodes(u32),
    #[error("an epsilon of {0} is out of range; give 0.001 to 10")]
    Epsilon(f64),
    #[error("the ring would have {0} points, and the limit is {limit}; use fewer virtual nodes or smaller weights", limit = ring::MAX_POINTS)]
    RingTooLarge(usize),
    #[error(
        "no requests have been measured yet, so `load` has nothing to go by; send traffic through a router and try again, or use `balanced`"
    )]
    NoRequests,
    #[error(
        "no data has been measured yet, so `memory` has nothing to go by; try again once the shards hold keys, or use `balanced`"
    )]
    NoData,
}

/// Plans how to get from `map` to `goal`. Only `load` and `memory` look at `measurements`.
pub fn plan(map: &Map, goal: &Goal, measurements: Measurements<'_>) -> Result<Plan, PlanError> {
    Plan::new(Layout::of(map), goal, measurements)
}

impl Plan {
    pub fn new(
        before: Layout,
        goal: &Goal,
        measurements: Measurements<'_>,
    ) -> Result<Self, PlanError> {
        goal.options.check()?;
        let mut after = before.clone();
        for id in &goal.drain {
            let member = after.members.iter_mut().find(|member| member.id == *id);
            member.ok_or_else(|| PlanError::UnknownShard(id.clone()))?.weight = 0;
        }
        if staying(&after.members).is_empty() {
            return Err(PlanError::NoShardLeft);
        }
        let mut warnings = limits_of(goal.strategy, &after);
        after.owners = place(&after, goal, measurements, &mut warnings)?;
        Ok(Self { before, after, warnings })
    }

    /// One move for each pair of source and target.
    pub fn moves(&self) -> Vec<Move> {
        self.before.moves_to(&self.after)
    }

    pub fn slots_to_move(&self) -> usize {
        self.before.changed(&self.after).count()
    }

    /// Adds up a figure per slot over the slots that move.
    pub fn moved(&self, per_slot: &[f64]) -> f64 {
        self.before.changed(&self.after).fold(0.0, |sum, slot| sum + per_slot[slot])
    }
}

impl Warning {
    pub fn new(kind: WarningKind, message: String) -> Self {
        Self { kind, message }
    }
}

fn place(
    current: &Layout,
    goal: &Goal,
    measurements: Measurements<'_>,
    warnings: &mut Vec<Warning>,
) -> Result<Vec<usize>, PlanError> {
    let members = &current.members;
    let vnodes = goal.options.vnodes.unwrap_or(DEFAULT_VNODES);
    let epsilon = goal.options.epsilon.unwrap_or(goal.strategy.default_epsilon());
    let usable = |values: &&[f64]| values.len() == SLOT_COUNT && values.iter().sum::<f64>() > 0.0;
    let bytes = measurements.bytes.filter(usable);
    Ok(match goal.strategy {
        Strategy::Balanced => balanced::place(current),
        Strategy::Ring => ring::place(members, vnodes, None)?,
        Strategy::Bounded => ring::place(members, vnodes, Some(epsilon))?,
        Strategy::Jump => numbered::jump(members),
        Strategy::Rendezvous => rendezvous::place(members),
        Strategy::Maglev => maglev::place(members),
        Strategy::Modulo => numbered::modulo(members),
        Strategy::Load => {
            let requests = measurements.requests_per_sec.filter(usable);
            measured::by_load(
                current,
                requests.ok_or(PlanError::NoRequests)?,
                bytes,
                epsilon,
                warnings,
            )
        }
        Strategy::Memory => {
            measured::by_memory(current, bytes.ok_or(PlanError::NoData)?, epsilon, warnings)
        }
    })
}

/// Where `jump` and `modulo` cannot do what the user may expect of them.
fn limits_of(strategy: Strategy, current: &Layout) -> Vec<Warning> {
    let mut warnings = Vec::new();
    let staying = staying(&current.members);
    if !strategy.takes_weights() && staying.windows(2).any(|two| two[0].1.weight != two[1].1.weight)
    {
        let message = format!("{strategy} has no weights, so every shard gets an equal share");
        warnings.push(Warning::new(WarningKind::WeightsIgnored, message));
    }
    let counts = current.counts();
    let leaves = |&at: &usize| current.members[at].weight == 0 && counts[at] > 0;
    if let (Strategy::Jump, Some(first)) = (strategy, (0..counts.len()).find(leaves)) {
        let later = staying.iter().filter(|(at, _)| *at > first).count();
        if later > 0 {
            let message = format!(
                "jump can cheaply remove only the last shard: without {}, each later shard \
                 ({later} in all) takes a new number and gives up most of its slots too",
                current.members[first].id
            );
            warnings.push(Warning::new(WarningKind::Renumbered, message));
        }
    }
    warnings
}

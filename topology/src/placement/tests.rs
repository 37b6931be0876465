//! The strategies against pinned answers, against theory, and on seeded random clusters.

mod balanced;
mod hashing;
mod measured;

use proptest::{prelude::ProptestConfig, test_runner::RngSeed};

use super::*;
use crate::SLOT_COUNT;

fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(1),
        max_shrink_iters: 32,
        ..Default::default()
    }
}

/// Shards `s1`, `s2`, … of which the first `filled` share the slots evenly.
fn cluster(weights: &[u32], filled: usize) -> Layout {
    let member = |(n, &weight)| Member { id: format!("s{n}").parse().unwrap(), weight };
    let mut owners = vec![0; SLOT_COUNT];
    for (at, slots) in initial_split(filled).iter().enumerate() {
        slots.iter().for_each(|slot| owners[slot.index()] = at);
    }
    Layout { members: (1..).zip(weights).map(member).collect(), owners }
}

fn goal(strategy: Strategy, drain: &[&str]) -> Goal {
    Goal {
        strategy,
        drain: drain.iter().map(|id| id.parse().unwrap()).collect(),
        ..Goal::default()
    }
}

fn planned(layout: Layout, goal: &Goal) -> Plan {
    Plan::new(layout, goal, Measurements::default()).unwrap()
}

fn kinds(plan: &Plan) -> Vec<WarningKind> {
    plan.warnings.iter().map(|warning| warning.kind).collect()
}

#[test]
fn impossible_goals_are_refused_with_the_reason() {
    let refusal = |weights: &[u32], goal: Goal| {
        Plan::new(cluster(weights, 1), &goal, Measurements::default()).unwrap_err()
    };
    let ring = |vnodes, epsilon| Goal {
        options: Options { vnodes, epsilon },
        ..goal(Strategy::Ring, &[])
    };
    assert_eq!(refusal(&[1], goal(Strategy::Ring, &["s1"])), PlanError::NoShardLeft);
    assert_eq!(refusal(&[1], goal(Strategy::Ring, &["s9"])).to_string(), "there is no shard s9");
    assert_eq!(refusal(&[1], ring(Some(0), None)), PlanError::Vnodes(0));
    assert!(matches!(refusal(&[1], ring(None, Some(f64::NAN))), PlanError::Epsilon(_)));
    assert_eq!(refusal(&[1000], ring(Some(5000), None)), PlanError::RingTooLarge(5_000_000));
    assert_eq!(refusal(&[1], goal(Strategy::Load, &[])), PlanError::NoRequests);
    assert_eq!(refusal(&[1], goal(Strategy::Memory, &[])), PlanError::NoData);
}

#[test]
fn names_agree_with_json() {
    for strategy in Strategy::ALL {
        assert_eq!(serde_json::json!(strategy), strategy.name());
        assert_eq!(strategy.name().parse(), Ok(strategy));
    }
}

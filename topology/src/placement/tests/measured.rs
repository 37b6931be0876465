use proptest::{collection::vec, prop_assert, prop_assert_eq, proptest};

use super::{
    Strategy::{Load, Memory},
    *,
};

fn noise(seed: u64, around: f64) -> Vec<f64> {
    (0..SLOT_COUNT as u64)
        .map(|n| around * (0.5 + (hash::nth(seed, n) % 1000) as f64 / 1000.0))
        .collect()
}

fn zipf(seed: u64, exponent: f64) -> Vec<f64> {
    let mut rates = vec![0.0; SLOT_COUNT];
    for rank in 1..20_000 {
        rates[hash::nth(seed, rank) as usize % SLOT_COUNT] += (rank as f64).powf(-exponent);
    }
    rates
}

fn only(slots: &[(usize, f64)], others: f64) -> Vec<f64> {
    let mut values = vec![others; SLOT_COUNT];
    slots.iter().for_each(|&(slot, value)| values[slot] = value);
    values
}

fn measured(layout: Layout, goal: &Goal, requests: &[f64], bytes: &[f64]) -> Plan {
    let measurements = Measurements { requests_per_sec: Some(requests), bytes: Some(bytes) };
    Plan::new(layout, goal, measurements).unwrap()
}

/// Each staying shard's amount over its share.
fn fills(layout: &Layout, amounts: &[f64]) -> Vec<f64> {
    let per_weight = amounts.iter().sum::<f64>() / layout.weights().iter().sum::<f64>();
    let pairs = layout.totals(amounts).into_iter().zip(layout.weights());
    pairs
        .filter(|(_, weight)| *weight > 0.0)
        .map(|(total, weight)| total / weight / per_weight)
        .collect()
}

#[test]
fn load_moves_the_small_busy_slot_and_not_the_large_one() {
    let requests = only(&[(1, 500.0), (2, 500.0)], 0.1);
    for (large, small) in [(1, 2), (2, 1)] {
        let bytes = only(&[(large, 1e9)], 1e4);
        let plan = measured(cluster(&[1, 1], 2), &goal(Load, &[]), &requests, &bytes);
        assert_eq!(plan.before.changed(&plan.after).collect::<Vec<_>>(), [small]);
    }
}

#[test]
fn a_slot_that_is_too_heavy_is_named_and_left_nearly_alone() {
    let requests = only(&[(7, 16383.0)], 1.0);
    let plan = measured(cluster(&[1; 4], 4), &goal(Load, &[]), &requests, &noise(1, 1e4));
    assert_eq!(kinds(&plan), [WarningKind::HeavySlot]);
    assert!(plan.warnings[0].message.starts_with("slot 7 alone has 50% of the requests"));
    assert_eq!(plan.after.owners[7], 0);
    assert!(plan.after.totals(&requests)[0] <= 16383.0 * 1.05);
}

#[test]
fn a_few_heavy_slots_are_traded_until_they_fit() {
    let requests = only(&[(0, 3.0), (1, 3.0), (9000, 2.0), (9001, 2.0)], 0.0);
    let plan = measured(cluster(&[1, 1], 2), &goal(Load, &[]), &requests, &noise(1, 1e4));
    assert_eq!(plan.after.totals(&requests), [5.0, 5.0]);
    assert_eq!(plan.slots_to_move(), 2);
}

#[test]
fn nothing_moves_when_no_move_would_help() {
    let requests = only(&[(0, 1.0), (1, 1.0), (9000, 1.0)], 0.0);
    let plan = measured(cluster(&[1, 1], 2), &goal(Load, &[]), &requests, &noise(1, 1e4));
    assert_eq!((plan.slots_to_move(), kinds(&plan)), (0, vec![WarningKind::OutOfReach]));
}

proptest! {
    #![proptest_config(seeded(24))]

    #[test]
    fn memory_moves_hardly_more_than_the_least_possible(
        weights in vec(1..5u32, 2..9),
        filled in 1..9usize,
        seed in 0..1000u64,
    ) {
        let (before, bytes) = (cluster(&weights, filled.min(weights.len())), noise(seed, 1e4));
        let plan = measured(before, &goal(Memory, &[]), &bytes, &bytes);
        prop_assert!(fills(&plan.after, &bytes).iter().all(|fill| (fill - 1.0).abs() <= 0.05 + 1e-9));

        let per_weight = bytes.iter().sum::<f64>() / f64::from(weights.iter().sum::<u32>());
        let (mut must_leave, mut must_arrive) = (0.0, 0.0);
        for (had, weight) in plan.before.totals(&bytes).into_iter().zip(plan.before.weights()) {
            must_leave += (had - 1.05 * weight * per_weight).max(0.0);
            must_arrive += (0.95 * weight * per_weight - had).max(0.0);
        }
        prop_assert!(plan.moved(&bytes) <= f64::max(must_leave, must_arrive) + 1.5e4 * weights.len() as f64);
    }

    #[test]
    fn load_nears_the_least_possible_peak_and_then_rests(
        shards in 2..12usize,
        exponent in 0.6..1.6f64,
        drain in proptest::bool::ANY,
        seed in 0..1000u64,
    ) {
        let (requests, bytes) = (zipf(seed, exponent), noise(seed, 1e4));
        let goal = goal(Load, if drain { &["s2"] } else { &[] });
        let plan = measured(cluster(&vec![1; shards], shards), &goal, &requests, &bytes);

        let most = |values: &[f64]| values.iter().copied().fold(0.0, f64::max);
        let mean = requests.iter().sum::<f64>() / (shards - usize::from(drain)) as f64;
        prop_assert!(most(&plan.after.totals(&requests)) <= 1.051 * mean.max(most(&requests)));
        let within = fills(&plan.after, &requests).iter().all(|fill| (fill - 1.0).abs() <= 0.05 + 1e-9);
        prop_assert_eq!(within, plan.warnings.is_empty());
        prop_assert!(within || most(&requests) > mean);
        prop_assert_eq!(plan.after.counts()[1] == 0, drain);
        prop_assert_eq!(measured(plan.after, &goal, &requests, &bytes).slots_to_move(), 0);
    }
}

use proptest::{collection::vec, prop_assert, prop_assert_eq, proptest};
use xxhash_rust::xxh3::xxh3_64;

use super::{
    Strategy::{Bounded, Jump, Maglev, Modulo, Rendezvous, Ring},
    *,
};

fn placed(strategy: Strategy, weights: &[u32]) -> Layout {
    planned(cluster(weights, 1), &goal(strategy, &[])).after
}

fn share_moved(before: &Layout, after: &Layout) -> f64 {
    before.changed(after).count() as f64 / SLOT_COUNT as f64
}

fn spread(layout: &Layout) -> Spread {
    Spread::of(&layout.totals(&[1.0; SLOT_COUNT]), &layout.weights())
}

/// A failure here means that an upgrade would move users' data. Fix the code, not the numbers.
#[test]
fn placements_never_change() {
    let fingerprint = |strategy: Strategy| {
        let options = Options { vnodes: None, epsilon: Some(0.01) };
        let layout =
            planned(cluster(&[1, 2, 1, 3, 1], 1), &Goal { options, ..goal(strategy, &[]) }).after;
        let owners: Vec<u8> = layout.owners.iter().map(|&owner| owner as u8).collect();
        format!("{strategy} {:016x}", xxh3_64(&owners))
    };
    assert_eq!(
        [Ring, Bounded, Jump, Rendezvous, Maglev, Modulo].map(fingerprint),
        [
            "ring ba9c6752e2f135ca",
            "bounded e0c7a543c8b78a9c",
            "jump 2670f2f6460a0df1",
            "rendezvous 0e07b0e52d9346b3",
            "maglev 4b6c1a63ecc0de26",
            "modulo 21100397deebf837"
        ]
    );
}

#[test]
fn from_three_shards_to_four_modulo_moves_three_quarters_and_the_rest_a_quarter() {
    let moved = |strategy| share_moved(&placed(strategy, &[1; 3]), &placed(strategy, &[1; 4]));
    assert!((moved(Modulo) - 0.75).abs() < 0.001);
    // A ring of 160 points a shard gives the newcomer 25% with a standard deviation of 1.7%.
    for (strategy, margin) in
        [(Ring, 0.05), (Bounded, 0.05), (Jump, 0.01), (Rendezvous, 0.01), (Maglev, 0.01)]
    {
        assert!((moved(strategy) - 0.25).abs() < margin, "{strategy} moved {}", moved(strategy));
    }
}

#[test]
fn the_spread_of_the_ring_falls_as_one_over_the_root_of_its_virtual_nodes() {
    for vnodes in [4, 16, 64, 256] {
        let goal =
            Goal { options: Options { vnodes: Some(vnodes), epsilon: None }, ..goal(Ring, &[]) };
        let variance = |round: usize| {
            let mut layout = cluster(&[1; 20], 1);
            for member in &mut layout.members {
                member.id = format!("{}-{round}", member.id).parse().unwrap();
            }
            spread(&planned(layout, &goal).after).std_dev.powi(2)
        };
        let std_dev = ((0..10).map(variance).sum::<f64>() / 10.0).sqrt();
        let theory = (19.0 / 20.0 / f64::from(vnodes)).sqrt();
        assert!((std_dev / theory - 1.0).abs() < 0.15, "{vnodes}: {std_dev} against {theory}");
    }
}

#[test]
fn weights_are_followed_or_said_to_be_ignored() {
    for (strategy, margin) in [(Ring, 0.12), (Bounded, 0.12), (Rendezvous, 0.03), (Maglev, 0.03)] {
        assert!(spread(&placed(strategy, &[1, 2, 5])).std_dev < margin, "{strategy}");
    }
    for strategy in [Jump, Modulo] {
        let plan = planned(cluster(&[1, 2, 5], 1), &goal(strategy, &[]));
        assert_eq!(plan.after.owners, placed(strategy, &[1; 3]).owners);
        assert_eq!(kinds(&plan), [WarningKind::WeightsIgnored]);
    }
}

#[test]
fn jump_says_what_removing_any_but_the_last_shard_costs() {
    let without = |id| planned(placed(Jump, &[1; 4]), &goal(Jump, &[id]));
    let (last, first) = (without("s4"), without("s1"));
    assert!((share_moved(&last.before, &last.after) - 0.25).abs() < 0.01);
    assert_eq!(kinds(&last), []);
    assert!((share_moved(&first.before, &first.after) - 11.0 / 12.0).abs() < 0.01);
    assert_eq!(kinds(&first), [WarningKind::Renumbered]);
}

proptest! {
    #![proptest_config(seeded(12))]

    #[test]
    fn the_order_of_shards_makes_no_difference(weights in vec(1..5u32, 2..7)) {
        for strategy in [Ring, Bounded, Rendezvous, Maglev] {
            let mut reversed = cluster(&weights, 1);
            reversed.members.reverse();
            let mut slots = planned(reversed, &goal(strategy, &[])).after.slots();
            slots.reverse();
            prop_assert_eq!(slots, placed(strategy, &weights).slots());
        }
    }

    #[test]
    fn only_the_slots_of_a_leaving_shard_move(weights in vec(1..5u32, 2..7), leaver in 0..6usize) {
        for (strategy, leaver) in [(Ring, leaver), (Rendezvous, leaver), (Jump, weights.len() - 1)] {
            let id = format!("s{}", leaver % weights.len() + 1);
            let plan = planned(placed(strategy, &weights), &goal(strategy, &[&id]));
            prop_assert!(plan.moves().iter().all(|step| step.from.as_str() == id));
            prop_assert_eq!(plan.after.counts()[leaver % weights.len()], 0);
        }
    }

    #[test]
    fn bounded_keeps_every_shard_under_its_cap(
        weights in vec(1..9u32, 1..30),
        vnodes in 1..20u32,
        epsilon in 0.01..0.5f64,
    ) {
        let options = Options { vnodes: Some(vnodes), epsilon: Some(epsilon) };
        let after = planned(cluster(&weights, 1), &Goal { options, ..goal(Bounded, &[]) }).after;
        prop_assert!(spread(&after).max_over_mean <= 1.0 + epsilon + 1e-9);
    }
}

use proptest::{collection::vec, prop_assert, prop_assert_eq, proptest};

use super::*;

fn ranges(layout: &Layout) -> Vec<String> {
    layout.slots().iter().map(ToString::to_string).collect()
}

#[test]
fn new_clusters_are_split_as_redis_cli_splits_them() {
    assert_eq!(ranges(&cluster(&[1; 3], 3)), ["0-5460", "5461-10922", "10923-16383"]);
    assert_eq!(
        ranges(&cluster(&[1; 5], 5)),
        ["0-3276", "3277-6553", "6554-9829", "9830-13106", "13107-16383"]
    );
    for count in [1, 2, 3, 7, 50, 1024] {
        assert_eq!(planned(cluster(&vec![1; count], count), &Goal::default()).moves(), []);
    }
}

#[test]
fn a_fourth_shard_takes_one_range_from_each() {
    let plan = planned(cluster(&[1; 4], 3), &Goal::default());
    let moves: Vec<String> = plan
        .moves()
        .iter()
        .map(|step| format!("{} {} {}", step.from, step.to, step.slots))
        .collect();
    assert_eq!(moves, ["s1 s4 4096-5460", "s2 s4 9557-10922", "s3 s4 15019-16383"]);
}

#[test]
fn a_drained_range_goes_to_its_neighbours() {
    let plan = planned(cluster(&[1; 3], 3), &goal(Strategy::Balanced, &["s2"]));
    assert_eq!(ranges(&plan.after), ["0-8191", "", "8192-16383"]);
}

proptest! {
    #![proptest_config(seeded(48))]

    #[test]
    fn reaches_every_share_with_the_fewest_moves(
        mut weights in vec(0..=MAX_WEIGHT, 1..12),
        blocks in vec(0..12usize, 1..40),
    ) {
        weights[0] = weights[0].max(1);
        let mut before = cluster(&weights, 1);
        before.owners =
            (0..SLOT_COUNT).map(|slot| blocks[slot * blocks.len() / SLOT_COUNT] % weights.len()).collect();
        let plan = planned(before, &Goal::default());

        let total: u32 = weights.iter().sum();
        let (mut must_leave, mut must_arrive) = (0.0, 0.0);
        for ((had, has), weight) in plan.before.counts().into_iter().zip(plan.after.counts()).zip(&weights) {
            let share = f64::from(*weight) * SLOT_COUNT as f64 / f64::from(total);
            prop_assert!((has as f64 - share).abs() < 1.0);
            must_leave += (had as f64 - share.ceil()).max(0.0);
            must_arrive += (share.floor() - had as f64).max(0.0);
        }
        prop_assert_eq!(plan.slots_to_move() as f64, f64::max(must_leave, must_arrive));
        prop_assert_eq!(planned(plan.after, &Goal::default()).slots_to_move(), 0);
    }
}

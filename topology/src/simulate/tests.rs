use super::*;

fn member(id: &str, weight: u32) -> Member {
    Member { id: id.parse().unwrap(), weight }
}

fn scenario(shards: usize, change: Change, strategies: &[Strategy]) -> Scenario {
    Scenario {
        change,
        strategies: strategies.into(),
        sweep: Vec::new(),
        ..Scenario::growing(shards)
    }
}

#[test]
fn adding_a_fourth_shard_agrees_with_theory() {
    let report = Scenario::growing(3).run(&Keys::uniform(50_000)).unwrap();
    assert_eq!((report.keys, report.least_moved, report.strategies.len()), (50_000, 0.25, 9));
    for Outcome { strategy, moved, destinations, .. } in &report.strategies {
        let theory = if *strategy == Strategy::Modulo { 0.75 } else { 0.25 };
        assert!((moved - theory).abs() < 0.05, "{strategy} moved {moved}");
        assert_eq!(destinations, &[]);
    }
    let (few, many) = (&report.sweep[0], &report.sweep[6]);
    assert!(few.keys.std_dev > 5.0 * many.keys.std_dev);
    assert!((many.expected_std_dev - (0.75f64 / 1024.0).sqrt()).abs() < 1e-4);
}

#[test]
fn a_removed_shards_keys_go_to_one_neighbour_on_a_bare_ring_and_to_all_when_balanced() {
    let remove = Change::Remove("s2".parse().unwrap());
    let mut scenario = scenario(4, remove, &[Strategy::Ring, Strategy::Balanced]);
    scenario.options.vnodes = Some(1);
    let report = scenario.run(&Keys::uniform(50_000)).unwrap();
    assert_eq!(report.strategies[0].destinations.len(), 1);
    let even = &report.strategies[1].destinations;
    assert_eq!(even.iter().map(|to| to.shard.as_str()).collect::<Vec<_>>(), ["s1", "s3", "s4"]);
    assert!(even.iter().all(|to| (to.share - 1.0 / 3.0).abs() < 0.02));
}

#[test]
fn reweighting_moves_the_difference_in_share() {
    let scenario = scenario(2, Change::Reweight(member("s1", 3)), &[Strategy::Rendezvous]);
    let report = scenario.run(&Keys::uniform(50_000)).unwrap();
    assert_eq!(report.least_moved, 0.25);
    assert!((report.strategies[0].moved - 0.25).abs() < 0.02);
}

#[test]
fn under_zipf_traffic_only_load_evens_the_requests() {
    let scenario = scenario(7, Change::Add(member("s8", 1)), &[Strategy::Balanced, Strategy::Load]);
    let report = scenario.run(&Keys::zipf(50_000, 1.0)).unwrap();
    assert!(report.strategies[0].requests.max_over_mean > 1.3);
    assert!(report.strategies[1].requests.max_over_mean <= 1.0501);
}

#[test]
fn bad_scenarios_are_refused() {
    let refusal = |shards, change| {
        scenario(shards, change, &[Strategy::Ring]).run(&Keys::uniform(1)).unwrap_err().to_string()
    };
    assert_eq!(refusal(2, Change::Add(member("s1", 1))), "there is already a shard s1");
    assert_eq!(refusal(2, Change::Reweight(member("s3", 1))), "there is no shard s3");
    assert!(refusal(2, Change::Reweight(member("s1", 0))).starts_with("a weight of 0"));
    assert!(
        refusal(1, Change::Remove("s1".parse().unwrap())).starts_with("no shard would be left")
    );
    assert!(refusal(0, Change::Add(member("s1", 1))).starts_with("no shard would be left"));
}

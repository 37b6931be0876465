//! The main job: growing and shrinking under checked writes.

use crate::{harness::*, traffic::Traffic};

const KEYS: usize = 20_000;

fn slot_counts(api: &Api) -> Vec<u64> {
    api.shards().iter().map(|shard| shard["slot_count"].as_u64().unwrap()).collect()
}

/// Every key is on one backend, and on no other.
fn assert_no_copies(stack: &Stack, router: Router) {
    let stored: i64 =
        stack.backends.iter().map(|backend| backend.client().ok("DBSIZE").int()).sum();
    assert_eq!(stored as usize, router.client().scan("COUNT 1000").len());
}

#[test]
fn clients_do_not_notice_a_rebalance_or_a_drain() {
    let mut stack = Stack::new();
    let (router, api) = (stack.serve(3, &[]), stack.api());
    router.client().fill(KEYS);
    let traffic = Traffic::start(&[router], 1);

    stack.add_shard();
    api.finish(&api.post("/rebalance", json!({"max_keys_per_sec": KEYS / 4})));
    assert_eq!(slot_counts(&api), [4096; 4]);
    api.finish(&api.post("/rebalance", json!({"drain": ["s1", "s2"]})));
    assert_eq!(slot_counts(&api), [0, 0, 8192, 8192]);
    api.delete("/shards/s1");

    assert_eq!(traffic.finish(&[router]).first_error, None);
    router.client().assert_filled(KEYS);
    assert_no_copies(&stack, router);
}

#[test]
fn one_redis_with_data_grows_to_three_shards_behind_two_routers() {
    let mut stack = Stack::new();
    stack.backends = vec![stack.redis(&[])];
    stack.backends[0].client().fill(KEYS);
    let api = stack.admin(0, &[]);
    let routers = [stack.router(&[]), stack.router(&[])];
    let traffic = Traffic::start(&routers, 2);

    stack.add_shard();
    stack.add_shard();
    api.rebalance();
    assert!(slot_counts(&api).iter().all(|count| (5461..=5462).contains(count)));

    assert_eq!(traffic.finish(&routers).first_error, None);
    routers[1].client().assert_filled(KEYS);
    assert_no_copies(&stack, routers[0]);
}

#[test]
fn a_rebalance_carries_on_after_each_kill_of_serve() {
    let mut stack = Stack::new();
    let (router, api) = (stack.serve(3, &[]), stack.api());
    router.client().fill(KEYS);
    let traffic = Traffic::start(&[router], 3);
    stack.add_shard();

    let migration = api.post("/rebalance", json!({"max_keys_per_sec": KEYS / 25}));
    let moved = || api.refresh(&migration)["slots_moved"].as_u64().unwrap();
    let mut kills = 0;
    while kills < 4 && moved() < 4096 {
        let before = moved();
        wait_until("more slots to move", || moved() > before || before == 4096);
        stack.restart(router.port);
        kills += 1;
    }
    assert!(kills >= 2, "the rebalance ended before it could be interrupted");
    api.finish(&migration);

    assert_eq!(slot_counts(&api), [4096; 4]);
    traffic.finish(&[router]);
    router.client().assert_filled(KEYS);
    assert_no_copies(&stack, router);
}

#[test]
fn the_counts_of_keys_are_fresh_when_a_migration_is_done() {
    let mut stack = Stack::new();
    stack.serve(2, &[]).client().fill(1000);
    stack.api().move_slots(0, 16_383, "s2");
    let keys: Vec<_> = stack.api().shards().iter().map(|shard| shard["keys"].clone()).collect();
    assert_eq!(keys, [0, 1000]);
}

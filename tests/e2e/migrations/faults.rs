//! One fault at a time, in mid-migration. The chaos tests mix them.

use std::fs;

use super::{Pair, all_to_s2, keys_on, path};
use crate::{harness::*, traffic::Traffic};

/// Starts a migration whose one slot is being copied until it is hurried.
fn in_mid_copy(pair: &Pair) -> Json {
    pair.source.client().pipeline((0..3000).map(|n| format!("SET {{one}}{n} {n}")));
    let migration = pair.start_moving_all(Some(40));
    pair.wait_for_copies();
    migration
}

/// The target must end with exactly what the source has now.
fn finish_intact(pair: &Pair, migration: &Json) {
    let digest = pair.source.client().ok("DEBUG DIGEST");
    pair.hurry(migration);
    assert_eq!((pair.target.client().ok("DEBUG DIGEST"), keys_on(pair.source)), (digest, 0));
}

fn a_copied_key(pair: &Pair) -> String {
    pair.target.client().ok("RANDOMKEY").text()
}

fn wait_for_error(api: &Api, migration: &Json, part: &str) {
    wait_until(&format!("the error {part:?}"), || {
        api.refresh(migration)["error"].to_string().contains(part)
    });
}

#[test]
fn a_lost_tracking_connection_hides_no_write() {
    let pair = Pair::start(&[]);
    let (migration, mut source) = (in_mid_copy(&pair), pair.source.client());
    let clients = source.ok("CLIENT LIST").text();
    let tracker = clients.lines().find(|line| line.contains(":track ")).unwrap();
    let kill = format!("CLIENT KILL ID {}", &tracker.split(' ').next().unwrap()[3..]);
    assert!(source.pipeline([kill, format!("DEL {}", a_copied_key(&pair))]) == [1, 1]);
    finish_intact(&pair, &migration);
}

#[test]
fn a_flush_or_a_swap_in_mid_copy_revives_and_loses_nothing() {
    for (on_source, command) in
        [(true, "FLUSHALL"), (true, "SWAPDB 0 1"), (false, "FLUSHDB"), (false, "SWAPDB 0 1")]
    {
        let pair = Pair::start(&[]);
        let migration = in_mid_copy(&pair);
        if on_source { pair.source } else { pair.target }.client().ok(command);
        pair.source.client().ok("SET {one}after 1");
        finish_intact(&pair, &migration);
    }
}

#[test]
fn a_dead_or_frozen_server_is_waited_for_and_named() {
    let mut pair = Pair::start(&["--backend-timeout", "1s"]);
    let migration = in_mid_copy(&pair);
    pair.stack.kill(pair.target.port);
    wait_for_error(&pair.api, &migration, "shard s2");
    pair.stack.restart(pair.target.port);
    pair.wait_for_copies();

    pair.source.client().ok("SAVE");
    pair.stack.process(pair.source.port).freeze();
    wait_for_error(&pair.api, &migration, "shard s1");
    pair.stack.restart(pair.source.port);
    pair.source.client().ok(format!("DEL {}", a_copied_key(&pair)));
    finish_intact(&pair, &migration);
    assert_eq!(pair.api.refresh(&migration)["error"], Json::Null);
}

#[test]
fn a_key_deleted_while_the_control_plane_is_dead_stays_deleted() {
    let mut pair = Pair::start(&[]);
    let migration = in_mid_copy(&pair);
    pair.stack.kill(pair.api.port);
    pair.source.client().ok(format!("DEL {}", a_copied_key(&pair)));
    pair.stack.restart(pair.api.port);
    finish_intact(&pair, &migration);
}

#[test]
fn copies_on_a_target_that_was_away_at_the_cancel_are_deleted_when_it_returns() {
    let mut pair = Pair::start(&[]);
    let migration = in_mid_copy(&pair);
    pair.target.client().ok("SAVE");
    pair.stack.kill(pair.target.port);
    pair.api.post(&path(&migration, "/cancel"), json!({}));
    pair.stack.restart(pair.target.port);
    wait_until("the sweep", || keys_on(pair.target) == 0);
    assert_eq!(keys_on(pair.source), 3000);
}

#[test]
fn a_target_that_is_too_small_is_refused_and_one_that_fills_up_fails_cleanly() {
    for policy in ["noeviction", "allkeys-lru"] {
        let pair = Pair::start(&[]);
        let (mut source, mut target) = (pair.source.client(), pair.target.client());
        source.ok("DEBUG POPULATE 3000 {one} 2000");
        target.ok(format!("CONFIG SET maxmemory 4mb maxmemory-policy {policy}"));
        pair.api
            .request("POST", "/migrations", all_to_s2(None))
            .assert_problem(409, "of memory free");

        target.ok("CONFIG SET maxmemory 0");
        let migration = pair.start_moving_all(Some(40));
        pair.wait_for_copies();
        target.ok("CONFIG SET maxmemory 4mb");
        pair.api.patch(&path(&migration, ""), json!({"max_keys_per_sec": null}));
        let ended = pair.api.wait_for_end(&migration);
        assert!(
            ended["state"] == "failed" && ended["error"].to_string().contains("maxmemory"),
            "{ended}"
        );
        assert_eq!(
            (pair.api.owner("one"), keys_on(pair.source), keys_on(pair.target)),
            ("s1".into(), 3000, 0)
        );
    }
}

#[test]
fn a_target_that_cannot_restore_is_refused_before_the_start() {
    let pair = Pair::start(&[]);
    pair.target.client().ok("ACL SETUSER default -restore");
    pair.api
        .request("POST", "/migrations", all_to_s2(None))
        .assert_problem(409, "could not be restored");
}

#[test]
fn a_full_source_is_drained_while_it_serves_reads() {
    let mut stack = Stack::new();
    let (router, api) = (stack.serve(1, &[]), stack.api());
    stack.add_shard();
    router.client().fill(3000);
    stack.backends[0].client().ok("CONFIG SET maxmemory 1");
    router.client().call("SET key:0 other").assert_error("OOM");
    api.move_slots(0, 8000, "s2");
    stack.restart(router.port);
    router.client().assert_filled(3000);
    api.move_slots(0, 16383, "s2");
    assert_eq!(
        stack.backends.iter().map(|backend| keys_on(*backend)).collect::<Vec<_>>(),
        [0, 3000]
    );
    router.client().fill(3000);
}

#[test]
fn a_router_that_is_frozen_cut_off_or_restored_from_an_old_map_cannot_use_the_old_owner() {
    let mut stack = Stack::new();
    let api = stack.admin(2, &[]);
    let relay = stack.relay(api.port);
    let through_relay = format!("--admin=http://{}", relay.address());
    let routers = [(); 3].map(|()| stack.router(&[&through_relay]));
    let [frozen, _cut_off, restored] = routers;
    let mut clients = routers.map(Router::client);
    clients.iter_mut().for_each(|client| drop(client.ok("INCR counter")));
    wait_until("a saved map", || {
        fs::exists(stack.data_dir(restored.port).join("map.json")).unwrap()
    });
    stack.kill(restored.port);
    stack.process(frozen.port).freeze();
    relay.stall();
    clients[0].send("INCR counter");

    let owner = api.owner("counter");
    api.move_key("counter");
    stack.process(frozen.port).thaw();
    stack.restart(restored.port);
    // The request that was under way may fail, but then it has not run.
    let mut count = 3 + i64::from(!clients[0].read().is_error());
    for router in routers {
        count += 1;
        assert_eq!(
            wait_for("a write", || Some(router.client().call("INCR counter"))
                .filter(|r| !r.is_error())),
            count
        );
    }
    assert_eq!(keys_on(stack.backends[usize::from(owner == "s2")]), 0);
}

#[test]
fn a_big_key_that_never_rests_moves_in_the_end() {
    let mut stack = Stack::new();
    let (router, api) = (stack.serve(1, &[]), stack.api());
    stack.add_shard();
    let mut client = router.client();
    client.ok(cmd!["EVAL", "for n = 1, 50000 do redis.call('HSET', KEYS[1], n, n) end", 1, "big"]);
    let (traffic, migration) =
        (Traffic::start(&[router], 1), api.post("/migrations", all_to_s2(None)));
    let mut count = 0;
    wait_until("the migration to end", || {
        for _ in 0..500 {
            count += 1;
            assert_eq!(client.call("HINCRBY big count 1"), count);
        }
        api.refresh(&migration)["state"] == "done"
    });
    assert_eq!(traffic.finish(&[router]).first_error, None);
    assert_eq!(stack.backends[1].client().ok("HLEN big"), 50_001);
}

#[test]
fn a_control_plane_that_is_told_to_stop_leaves_no_slot_held() {
    let mut stack = Stack::new();
    let api = stack.admin(2, &[]);
    let (router, silent) = (stack.router(&[]), stack.router(&[]));
    router.client().ok("SET foo kept");
    stack.process(silent.port).freeze();
    let migration = api.start_moving("foo");
    wait_until("the hold", || {
        api.get("/topology")["held"] != json!([]) || api.refresh(&migration)["state"] == "done"
    });
    assert!(stack.process(api.port).terminate().success());
    assert_eq!(router.client().call("GET foo"), "kept");
}

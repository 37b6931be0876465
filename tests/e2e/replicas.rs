//! Adding, finding and removing replicas, and failing over to one by request.

mod sentinels;

use crate::{
    harness::*,
    migrations::{all_to_s2, keys_on, path},
    traffic::Traffic,
};

fn add_replica(stack: &mut Stack, shard: &str) -> Backend {
    let replica = stack.redis(&[]);
    stack.api().post(&format!("/shards/{shard}/replicas"), json!({"address": replica.address()}));
    wait_until_readable(&stack.api(), shard, replica);
    replica
}

fn view(api: &Api, shard: &str, replica: Backend) -> Json {
    let replicas = api.get(&format!("/shards/{shard}"))["replicas"].as_array().unwrap().clone();
    replicas.into_iter().find(|view| view["address"] == replica.address()).unwrap_or_default()
}

fn wait_until_readable(api: &Api, shard: &str, replica: Backend) {
    wait_until("the replica to be in step", || view(api, shard, replica)["readable"] == true);
}

fn primary(api: &Api, shard: &str) -> String {
    api.get(&format!("/shards/{shard}"))["primary"].as_str().unwrap().into()
}

#[test]
fn replicas_are_found_added_and_removed_and_no_data_is_wiped() {
    let mut stack = Stack::new();
    let api = stack.admin(2, &[]);
    let [first, second] = stack.backends[..] else { unreachable!() };
    first.client().ok("SET b 1");
    let found = stack.redis(&["--replicaof", "127.0.0.1", &first.port.to_string()]);
    wait_until_readable(&api, "s1", found);

    let add = |shard, address: String| {
        api.request("POST", &format!("/shards/{shard}/replicas"), json!({"address": address}))
    };
    let used = stack.redis(&[]);
    used.client().ok("SET precious 1");
    add("s1", used.address()).assert_problem(409, "already holds 1 key");
    assert_eq!(used.client().ok("GET precious"), "1");
    add("s1", second.address()).assert_problem(409, "already in shard s2");
    add("s2", format!("localhost:{}", found.port)).assert_problem(409, "under another name");
    add("s9", used.address()).assert_problem(404, "no shard s9");
    let foreign = stack.redis(&["--replicaof", "127.0.0.1", &used.port.to_string()]);
    add("s1", foreign.address()).assert_problem(409, "is a replica of");

    let added = add_replica(&mut stack, "s1");
    assert_eq!(view(&api, "s1", added)["link"], "up");
    assert_eq!(added.client().ok("GET b"), "1");
    api.delete(&format!("/shards/s1/replicas/{}", added.address()));
    assert_eq!((added.client().info("role"), keys_on(added)), ("master".into(), 1));
    added.client().call("FCALL_RO __slotwise 0").assert_error("not found");
    assert_eq!(view(&api, "s1", added), Json::Null);
}

#[test]
fn a_replica_that_lags_or_is_away_is_not_read_and_one_that_restarts_follows_again() {
    let mut stack = Stack::new();
    let api = stack.admin(1, &[]);
    api.patch("/settings", json!({"max_replica_lag_ms": 100}));
    let replica = add_replica(&mut stack, "s1");
    let relay = stack.relay(stack.backends[0].port);
    replica.client().ok(format!("REPLICAOF 127.0.0.1 {}", relay.port));
    let mut primary = stack.backends[0].client();
    wait_until("the relayed link", || replica.client().info("master_link_status") == "up");
    wait_until_readable(&api, "s1", replica);
    relay.stall();
    primary.fill(100);
    let behind = wait_for("the lag to show", || {
        Some(view(&api, "s1", replica))
            .filter(|v| v["lag_ms"].as_u64() > Some(100) && v["readable"] == false)
    });
    assert!(behind["lag_bytes"].as_u64() > Some(2000), "{behind}");
    relay.resume();
    wait_until_readable(&api, "s1", replica);

    stack.kill(replica.port);
    wait_until("its loss to show", || view(&api, "s1", replica)["link"] == "unreachable");
    stack.restart(replica.port);
    wait_until("it to be copied to again", || replica.client().call("DBSIZE") == 100);
}

#[test]
fn clients_do_not_notice_a_planned_failover() {
    let mut stack = Stack::new();
    let (router, api) = (stack.serve(1, &[]), stack.api());
    let servers = [add_replica(&mut stack, "s1"), add_replica(&mut stack, "s1"), stack.backends[0]];
    api.patch("/settings", json!({"write_quorum": 2}));
    let (mut client, mut blocked, mut subscriber) =
        (router.client(), router.client(), router.client());
    let script = client.ok(cmd!["SCRIPT", "LOAD", "return 7"]).text();
    blocked.send("BLPOP jobs 0");
    subscriber.ok("SUBSCRIBE news");
    let traffic = Traffic::start(&[router], 1);
    for server in servers {
        wait_until_readable(&api, "s1", server);
        let answer = api.post("/shards/s1/failover", json!({"to": server.address()}));
        assert_eq!(
            (&answer["primary"], &answer["warning"]),
            (&json!(server.address()), &Json::Null)
        );
        assert_eq!(server.client().info("role"), "master");
        traffic.wait_for_progress();
    }
    assert_eq!(traffic.finish(&[router]).first_error, None);
    assert_eq!(client.call(format!("EVALSHA {script} 0")), 7);
    client.ok("RPUSH jobs one");
    assert_eq!(blocked.read(), ["jobs", "one"]);
    assert_eq!(client.call("PUBLISH news hello"), 1);
    assert_eq!(subscriber.read(), ["message", "news", "hello"]);
}

#[test]
fn a_dead_primary_is_replaced_only_by_force_and_returns_as_a_replica() {
    let mut stack = Stack::new();
    let (router, api) = (stack.serve(1, &[]), stack.api());
    let fail_over = |body| api.request("POST", "/shards/s1/failover", body);
    fail_over(json!({})).assert_problem(409, "no replica");
    let (old, replica) = (stack.backends[0], add_replica(&mut stack, "s1"));
    router.client().fill(100);
    wait_until("replication", || keys_on(replica) == 100);
    old.client().ok("SAVE");
    stack.kill(old.port);

    fail_over(json!({})).assert_problem(409, "are lost");
    assert_eq!(replica.client().info("role"), "slave");
    let forced = fail_over(json!({"force": true})).json();
    assert!(forced["warning"].as_str().unwrap().contains("holds 100 keys"), "{forced}");
    router.client().assert_filled(100);
    router.client().ok("SET later 1");

    stack.restart(router.port);
    stack.restart(old.port);
    wait_until_readable(&api, "s1", old);
    assert_eq!(
        (old.client().ok("GET later").text(), primary(&api, "s1")),
        ("1".into(), replica.address())
    );
}

#[test]
fn a_switch_made_by_hand_is_followed_and_a_detached_replica_keeps_its_data() {
    let mut stack = Stack::new();
    let api = stack.admin(1, &[]);
    let (old, replica) = (stack.backends[0], add_replica(&mut stack, "s1"));
    old.client().ok("FAILOVER");
    wait_until("the map to follow", || primary(&api, "s1") == replica.address());
    wait_until_readable(&api, "s1", old);
    // A round trip through the store, by which the old primary is pardoned.
    let other = add_replica(&mut stack, "s1");

    old.client().pipeline(["REPLICAOF NO ONE", "SET mine 1"]);
    stack.restart(other.port);
    wait_until("the restarted one to follow", || other.client().info("role") == "slave");
    wait_until("the detached one to show", || view(&api, "s1", old)["link"] == "down");
    assert_eq!(old.client().ok("GET mine"), "1");
}

#[test]
fn replicas_with_passwords_can_follow_in_either_direction() {
    let mut stack = Stack::new();
    let [old, replica] = [(); 2].map(|()| stack.redis(&["--requirepass", "hunter2"]));
    let url = |server: Backend| format!("redis://:hunter2@{}", server.address());
    let api = stack.admin(0, &["--backend", &url(old)]);
    api.post("/shards/s1/replicas", json!({"address": url(replica)}));
    wait_until_readable(&api, "s1", replica);
    assert!(!api.post("/shards/s1/failover", json!({})).to_string().contains("hunter2"));
    wait_until_readable(&api, "s1", old);
}

#[test]
fn losing_the_source_and_then_the_target_in_mid_migration_loses_no_key() {
    let mut stack = Stack::new();
    let api = stack.admin(1, &[]);
    stack.add_shard();
    stack.backends[0].client().fill(5000);
    let heirs = ["s1", "s2"].map(|shard| add_replica(&mut stack, shard));
    let migration = api.post("/migrations", all_to_s2(Some(300)));
    for (shard, server) in ["s1", "s2"].into_iter().zip(stack.backends.clone()) {
        let moved = api.refresh(&migration)["slots_moved"].clone();
        wait_until("a hand-over", || api.refresh(&migration)["slots_moved"] != moved);
        stack.kill(server.port);
        api.post(&format!("/shards/{shard}/failover"), json!({"force": true}));
    }
    api.patch(&path(&migration, ""), json!({"max_keys_per_sec": null}));
    api.finish(&migration);
    heirs[1].client().assert_filled(5000);
    assert_eq!(keys_on(heirs[0]), 0);
}

#[test]
fn proposed_replicas_share_no_host_or_zone_with_their_shard() {
    let mut stack = Stack::new();
    let api = stack.admin(2, &[]);
    api.patch("/shards/s2", json!({"zone": "b"}));
    let spares = json!([
        {"address": "host-1.invalid:1", "zone": "a"},
        {"address": "host-2.invalid:1", "zone": "b"},
        {"address": "127.0.0.1:1"},
    ]);
    let plan = api.post("/replica-plans", json!({"spares": spares, "replication_factor": 2}));
    assert_eq!([&plan["replicas"][0]["shard"], &plan["replicas"][1]["shard"]], ["s2", "s1"]);
    assert_eq!((&plan["short"], &plan["unused"]), (&json!([]), &json!(["127.0.0.1:1"])));
    let plan = api.post("/replica-plans", json!({"spares": spares, "replication_factor": 3}));
    assert_eq!(plan["short"], json!(["s1", "s2"]));
}

#[test]
fn a_primary_gets_a_new_password_and_a_dead_one_a_stand_in() {
    let mut stack = Stack::new();
    let (router, api) = (stack.serve(1, &[]), stack.api());
    let (old, stand_in, used) = (stack.backends[0], stack.redis(&[]), stack.redis(&[]));
    let put = |address: String, force| {
        api.request("PUT", "/shards/s1/primary", json!({"address": address, "force": force}))
    };
    router.client().ok("SET kept 1");
    old.client().pipeline(["CONFIG SET requirepass hunter2", "CLIENT KILL TYPE normal"]);
    put(format!("redis://:wrong@{}", old.address()), false).assert_problem(422, "password");
    assert_eq!(put(format!("redis://:hunter2@{}", old.address()), false).status, 200);
    wait_until("the router to log in", || router.client().call("GET kept") == "1");
    wait_until("the shard to be up", || api.get("/shards/s1")["keys"] == 1);
    put(stand_in.address(), true).assert_problem(409, "is up");

    stack.kill(old.port);
    used.client().ok("SET other 1");
    put(used.address(), true).assert_problem(409, "already holds 1 key");
    put(stand_in.address(), false).assert_problem(409, "would be lost");
    assert_eq!(put(stand_in.address(), true).status, 200);
    router.client().ok("SET new 1");
    assert_eq!(keys_on(stand_in), 1);
}

#[test]
fn failovers_in_mid_migration_lose_nothing_when_the_control_plane_dies_in_them() {
    let mut stack = Stack::new();
    let api = stack.admin(1, &[]);
    stack.add_shard();
    let router = stack.router(&[]);
    router.client().fill(3000);
    let replicas = ["s1", "s2"].map(|shard| add_replica(&mut stack, shard));
    let (traffic, migration) =
        (Traffic::start(&[router], 1), api.post("/migrations", all_to_s2(Some(100))));
    let mut dice = fastrand::Rng::with_seed(setting("CHAOS_SEED", 1));
    for round in 0..setting("CHAOS_FAULTS", 4) as usize {
        let (shard, servers) =
            (["s1", "s2"][round % 2], [stack.backends[round % 2], replicas[round % 2]]);
        let standby =
            || servers.into_iter().find(|server| server.address() != primary(&api, shard)).unwrap();
        wait_until_readable(&api, shard, standby());
        // The switch takes a few milliseconds, so the kill is aimed at the promotion or the demotion.
        let mut watched = servers[dice.usize(..2)].client();
        let before = watched.info("role");
        std::thread::scope(|scope| {
            let request = scope
                .spawn(|| api.try_request("POST", &format!("/shards/{shard}/failover"), json!({})));

            while !request.is_finished() && watched.info("role") == before {}
            stack.kill(api.port);
        });
        stack.restart(api.port);
        let standby = standby();
        wait_until("one primary", || standby.client().info("role") == "slave");
        traffic.wait_for_progress();
    }
    api.request("PATCH", &path(&migration, ""), json!({"max_keys_per_sec": null}));
    api.finish(&migration);
    traffic.finish(&[router]);
    router.client().assert_filled(3000);
    wait_until("the check to pass", || api.get("/check")["ok"] == true);
}

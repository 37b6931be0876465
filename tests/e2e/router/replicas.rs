//! The write quorum, and reads from replicas.

use super::*;

/// Two shards, of which the first has one replica, and the second has the key `a` and these.
fn replicated<const N: usize>(zones: [&str; N], settings: Json) -> (Stack, Router, [Backend; N]) {
    let mut stack = Stack::new();
    let (api, replicas) = (stack.admin(2, &[]), zones.map(|_| stack.redis(&[])));
    for (replica, zone) in replicas.iter().zip(zones) {
        api.post("/shards/s2/replicas", json!({"address": replica.address(), "zone": zone}));
        wait_until("the link", || replica.client().info("master_link_status") == "up");
    }
    let spare = stack.redis(&[]);
    api.post("/shards/s1/replicas", json!({"address": spare.address()}));
    api.patch("/settings", settings);
    let router = stack.router(&["--zone=near"]);
    (stack, router, replicas)
}

fn reads(backend: Backend) -> u64 {
    backend.client().info("keyspace_hits").parse().unwrap()
}

/// Reads until the replica answers.
fn read_from(client: &mut Client, replica: Backend, value: &str) {
    let before = reads(replica);
    wait_until("a read from the replica", || {
        assert_eq!(client.call("GET a"), value);
        reads(replica) > before
    });
}

#[test]
fn a_write_is_acknowledged_only_when_its_quorum_has_it() {
    let settings = json!({"write_quorum": 2, "write_quorum_timeout_ms": 5000});
    let (mut stack, router, [replica]) = replicated(["near"], settings);
    let (mut client, mut copy) = (router.client(), replica.client());
    wait_until("the replica to confirm", || client.call("SET a 0") == "OK");
    for number in 1..=20 {
        assert_eq!(transaction(&mut client, &["INCR a"]), [number * 2 - 1]);
        assert_eq!(client.pipeline(["INCR a", "GET a"])[1].int(), number * 2);
        assert_eq!(copy.call("GET a").int(), number * 2);
    }
    stack.api().patch("/settings", json!({"write_quorum_timeout_ms": 50}));
    stack.kill(replica.port);
    let replies = client.pipeline(["SET a late", "GET a", "LPUSH a x"]);
    replies[0].assert_error("1 of 2 copies");
    replies[0].assert_error("the write may have happened");
    assert_eq!(replies[1], "late");
    replies[2].assert_error("WRONGTYPE");
}

#[test]
fn readonly_clients_read_the_nearest_replica_that_is_up() {
    let (mut stack, router, [far, near]) = replicated(["far", "near"], json!({}));
    let (mut plain, mut reader) = (router.client(), router.client());
    plain.ok("SET a 1");
    assert_eq!(plain.call("WAIT 2 0"), 2);
    reader.ok("READONLY");
    read_from(&mut reader, near, "1");
    let before = [reads(far), reads(near)];
    assert!(reader.call("GET a") == "1" && plain.call("GET a") == "1");
    assert_eq!([reads(far), reads(near)], [before[0], before[1] + 1]);

    stack.process(near.port).freeze();
    assert_eq!(reader.pipeline(["INCR a", "GET a"])[1], "2");
    stack.kill(near.port);
    assert_eq!(reader.call("WAIT 1 0"), 1);
    read_from(&mut reader, far, "2");
}

#[test]
fn a_key_is_never_missing_because_its_slot_has_just_moved() {
    let (stack, router, [replica]) = replicated(["near"], json!({"replica_reads": "all"}));
    router.client().pipeline(["SET a 1", "WAIT 1 0"]);
    let mut reader = router.client();
    read_from(&mut reader, replica, "1");
    let api = stack.api();
    std::thread::scope(|scope| {
        let mover = scope.spawn(|| (0..6).for_each(|_| drop(api.move_key("a"))));
        while !mover.is_finished() {
            assert_eq!(reader.call("GET a"), "1");
        }
    });
}

#[test]
fn a_hold_does_not_cut_short_the_quorum_of_a_pop() {
    let settings = json!({"write_quorum": 2, "write_quorum_timeout_ms": 9000});
    let (mut stack, router, [replica]) = replicated(["near"], settings);
    let mut client = router.client();
    wait_until("the replica to confirm", || client.call("SET {a}probe 0") == "OK");
    client.ok("RPUSH a job");
    stack.process(replica.port).freeze();
    let mut waiter = blocked(router, "BLPOP a 0");
    let migration = stack.api().start_moving("a");
    wait_until("the hold", || router.http().metric("slotwise_router_holds_total") > 0.0);
    assert!(waiter.is_silent_for(A_MOMENT));
    stack.process(replica.port).thaw();
    assert_eq!(waiter.read(), ["a", "job"]);
    stack.api().finish(&migration);
}

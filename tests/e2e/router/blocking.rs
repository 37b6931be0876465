//! Blocking commands, on one shard and across shards.

use std::time::Instant;

use super::*;

#[test]
fn blocked_clients_are_served_in_order_and_delay_nobody() {
    let (_stack, router, mut client) = three_shards(&[]);
    let (mut first, mut second) = (blocked(router, "BLPOP a 0"), blocked(router, "BLPOP a 0"));
    first.send("GET {a}after");
    client.pipeline(["SET {a}after yes", "RPUSH a 1 2"]);
    assert!(first.read() == ["a", "1"] && first.read() == "yes");
    assert_eq!(second.read(), ["a", "2"]);
}

#[test]
fn across_shards_one_key_is_popped_in_key_order() {
    let (_stack, router, mut client) = three_shards(&[]);
    client.pipeline(["RPUSH b 1", "RPUSH c 2"]);
    assert_eq!(client.call("BLPOP a c b 0"), ["c", "2"]);
    assert_eq!(client.call("LMPOP 3 a c b LEFT")[0], "b");
    assert_eq!(client.call("BLPOP a c b 0.05"), Value::NilArray);

    let mut waiter = blocked(router, "BRPOP a b c 0");
    transaction(&mut client, &["RPUSH b 1", "RPUSH c 2"]);
    let popped = waiter.read()[0].text();
    assert!(client.call("EXISTS b c") == 1 && client.call(cmd!["EXISTS", popped]) == 0);
}

#[test]
fn many_waiters_across_shards_get_each_element_once() {
    let (_stack, router, mut client) = three_shards(&[]);
    let take = || {
        let mut waiter = router.client();
        (0..50).map(|_| waiter.ok("BLPOP a b c 0")[1].int()).collect::<Vec<_>>()
    };
    let mut taken: Vec<i64> = std::thread::scope(|scope| {
        let waiters: Vec<_> = (0..6).map(|_| scope.spawn(take)).collect();
        for number in 0..300 {
            client.ok(cmd!["RPUSH", ["a", "b", "c"][number % 3], number]);
        }
        waiters.into_iter().flat_map(|waiter| waiter.join().unwrap()).collect()
    });
    taken.sort_unstable();
    assert_eq!(taken, Vec::from_iter(0..300));
}

#[test]
fn a_group_read_that_fails_on_one_shard_changes_nothing_on_another() {
    let (_stack, _, mut client) = three_shards(&[]);
    client.pipeline(["XADD a 1-1 f v", "XGROUP CREATE a g 0", "XGROUP CREATE c g 0 MKSTREAM"]);
    client.call("XREADGROUP GROUP g me STREAMS a b > >").assert_error("NOGROUP");
    client.call("XREADGROUP GROUP g me STREAMS a c > x").assert_error("Invalid stream ID");
    assert_eq!(*client.ok("XINFO GROUPS a")[0].field("consumers"), 0);
    assert_eq!(client.ok("XREADGROUP GROUP g me STREAMS c a > >")[0][0], "a");
}

#[test]
fn a_client_that_left_takes_nothing() {
    let (stack, router, mut client) = three_shards(&[]);
    drop([blocked(router, "BLPOP a 0"), blocked(router, "BLPOP a b 0")]);
    wait_until("both to end", || client.info("blocked_clients") == "0");
    assert_eq!(stack.backends[2].client().info("blocked_clients"), "0");
    assert_eq!(client.pipeline(["RPUSH a 1", "LLEN a"])[1], 1);
}

#[test]
fn blocked_commands_follow_their_slot() {
    let (stack, router, mut client) = three_shards(&[]);
    client.pipeline(["XADD {a}s 1-1 f old", "XGROUP CREATE {a}s g $"]);
    let commands = [
        "BLPOP a 0",
        "BZPOPMIN b {a}z 0",
        "XREAD BLOCK 0 STREAMS {a}s $",
        "XREAD BLOCK 0 STREAMS c {a}s $ $",
        "XREADGROUP GROUP g me BLOCK 0 STREAMS {a}s >",
    ];
    let [mut list, mut set, readers @ ..] = commands.map(|command| blocked(router, command));
    stack.api().move_key("a");
    client.pipeline(["RPUSH a x", "ZADD {a}z 1 m", "XADD {a}s 2-1 f new"]);
    assert_eq!(list.read(), ["a", "x"]);
    assert_eq!(set.read(), ["{a}z", "m", "1"]);
    for mut reader in readers {
        assert_eq!(format!("{:?}", reader.read()), r#"[["{a}s", [["2-1", ["f", "new"]]]]]"#);
    }
}

#[test]
fn a_timeout_runs_on_through_migrations() {
    let (stack, _, mut client) = three_shards(&["--backend-timeout=1s"]);
    let start = Instant::now();
    client.send("BLPOP a 2");
    // If each move restarted the timeout, it would never end.
    wait_until("the timeout", || {
        stack.api().move_key("a");
        !client.is_silent_for(A_MOMENT)
    });
    assert_eq!(client.read(), Value::NilArray);
    assert!(start.elapsed() >= Duration::from_secs(2));
}

#[test]
fn client_unblock_releases_a_client_of_any_worker() {
    let (_stack, router, mut client) = three_shards(&[]);
    let mut waiters = [blocked(router, "BLPOP a 0"), blocked(router, "BLPOP a b 0")];
    let list = client.ok("CLIENT LIST").text();
    let lines = list.lines().filter(|line| line.contains("flags=b"));
    for (line, how) in lines.zip(["TIMEOUT", "ERROR"]) {
        assert_eq!(
            client.call(cmd!["CLIENT", "UNBLOCK", line[3..line.find(' ').unwrap()], how]),
            1
        );
    }
    assert_eq!(waiters[0].read(), Value::NilArray);
    waiters[1].read().assert_error("UNBLOCKED");
}

#[test]
fn wait_counts_the_shards_written_to_and_stalls_no_other_client() {
    let (mut stack, router, mut client) = three_shards(&[]);
    let primary = stack.backends[2].port.to_string();
    let replica = stack.redis(&["--replicaof", "127.0.0.1", &primary]);
    client.ok("SET a 1");
    assert_eq!(client.call("WAIT 1 0"), 1);
    assert_eq!(replica.client().call("GET a"), "1");
    client.ok("SET b 1");
    assert_eq!(client.call("WAIT 1 20"), 0);
    let _waiter = blocked(router, "WAIT 5 0");
    assert_eq!(client.call("MGET a b"), ["1", "1"]);
}

#[test]
fn what_is_popped_as_its_client_leaves_is_put_back() {
    let (mut stack, router, mut client) = three_shards(&[]);
    client.ok("RPUSH a first second");
    let port = stack.backends[2].port;
    for command in ["BLPOP a 0", "BLPOP b a 0"] {
        stack.process(port).freeze();
        drop(blocked(router, command));
        assert!(client.is_silent_for(A_MOMENT));
        stack.process(port).thaw();
        wait_until("the pop to end", || client.info("blocked_clients") == "0");
        assert_eq!(client.call("LRANGE a 0 -1"), ["first", "second"]);
    }
}

#[test]
fn a_connection_that_was_unblocked_is_not_lent_again() {
    let (stack, router, _) = three_shards(&["--workers=1"]);
    let mut backend = stack.backends[2].client();
    let waiter = blocked(router, "BLPOP a 0");
    wait_until("the pop to arrive", || backend.info("blocked_clients") == "1");
    drop(waiter);
    wait_until("its connection to close", || !backend.ok("CLIENT LIST").text().contains("=blpop"));
}

#[test]
fn clients_that_are_blocked_when_their_database_is_pinned_are_served() {
    let (stack, router, mut client) = three_shards(&[]);
    let waiters =
        ["a", "b", "c"].map(|key| (key, blocked(router, &format!("SELECT 3; BLPOP {key} 0"))));
    assert!(stack.api().request("PUT", "/databases/3/pin", Json::Null).status < 300);
    client.pipeline(["SELECT 3", "RPUSH a job", "RPUSH b job", "RPUSH c job"]);
    for (key, mut waiter) in waiters {
        assert_eq!(waiter.read(), [key, "job"]);
    }
}

#[test]
fn a_stream_read_fixes_its_start_before_it_waits_for_a_connection() {
    let (stack, router, mut client) = three_shards(&["--workers=1"]);
    client.ok("XADD a 1-1 f old");
    // Open connections go on working, and new ones are turned away.
    let mut backend = stack.backends[2].client();
    backend.ok("CONFIG SET maxclients 1");
    router.client().call("XREAD BLOCK 0 STREAMS a $").assert_error("shard s3");
    assert!(backend.info("cmdstat_xrevrange").starts_with("calls=1,"));
}

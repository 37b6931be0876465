//! Channels, patterns, shard channels and keyspace events.

use super::*;

#[test]
fn messages_and_counts_span_routers_and_protocols() {
    let mut stack = Stack::new();
    stack.admin(3, &[]);
    let routers = [stack.router(&[]), stack.router(&[])];
    let (mut old, mut new) = (routers[0].client(), routers[1].client().resp3());
    assert_eq!(old.call("SUBSCRIBE news")[2], 1);
    new.pipeline(["SUBSCRIBE news", "PSUBSCRIBE n*", "SSUBSCRIBE a"]);
    let mut sender = routers[0].client();
    assert_eq!(sender.call("PUBSUB NUMSUB news")[1], 2);
    assert!(sender.call("PUBLISH news 1") == 3 && sender.call("SPUBLISH a 2") == 1);
    assert_eq!(old.read(), ["message", "news", "1"]);
    let heard = [new.read(), new.read(), new.read()];
    let wanted =
        r#"[>["message", "news", "1"], >["pmessage", "n*", "news", "1"], >["smessage", "a", "2"]]"#;
    assert_eq!(format!("{heard:?}"), wanted);

    old.call("GET a").assert_error("only (P|S)SUBSCRIBE");
    assert!(new.call("GET a").is_nil());
    assert!(old.call("UNSUBSCRIBE")[2] == 0 && old.call("GET a").is_nil());
    drop(new);
    wait_until("the count to fall", || sender.call("PUBLISH news 3") == 0);
}

#[test]
fn a_script_on_any_shard_reaches_subscribers_once() {
    let (_stack, router, mut client) = three_shards(&[]);
    let mut listener = router.client();
    listener.ok("SUBSCRIBE news");
    for key in ["a", "b", "c"] {
        client.ok(cmd!["EVAL", "return redis.call('PUBLISH', 'news', KEYS[1])", 1, key]);
        assert_eq!(listener.read(), ["message", "news", key]);
    }
    assert!(listener.is_silent_for(A_MOMENT));
}

#[test]
fn no_message_is_lost_or_doubled_when_the_first_shard_is_drained_and_removed() {
    let (stack, router, mut client) = three_shards(&[]);
    let (api, mut listener) = (stack.api(), router.client());
    listener.ok("SUBSCRIBE news");
    std::thread::scope(|scope| {
        let operator = scope.spawn(|| {
            api.move_slots(0, 5460, "s2");
            api.delete("/shards/s1");
        });
        let (mut number, mut after) = (0, 0);
        while after < 20 {
            (number, after) = (number + 1, after + i64::from(operator.is_finished()));
            assert_eq!(client.call(cmd!["PUBLISH", "news", number]), 1);
            assert_eq!(listener.read()[2].int(), number);
        }
    });
}

#[test]
fn keyspace_events_come_from_every_shard_without_the_movers() {
    let (stack, router, mut client) = three_shards(&["--allow-admin-commands"]);
    client.ok("CONFIG SET notify-keyspace-events EA");
    client.pipeline((0..200).map(|number| format!("HSET {{a}}{number} f v")));
    let mut listener = router.client();
    listener.ok("PSUBSCRIBE __keyevent@0__:*");
    for key in ["a", "b", "c"] {
        client.ok(cmd!["SADD", key, 1]);
        assert_eq!(listener.read().texts()[2..], ["__keyevent@0__:sadd", key]);
        stack.api().move_key(key);
    }
    client.ok("SUNIONSTORE d a b c");
    assert_eq!(listener.read().texts()[2..], ["__keyevent@0__:sunionstore", "d"]);
    assert!(listener.is_silent_for(A_MOMENT));
}

#[test]
fn a_subscriber_whose_shard_connection_broke_is_disconnected() {
    let (stack, router, _) = three_shards(&[]);
    for backend in [0, 2] {
        let mut listener = router.client();
        listener.ok("SUBSCRIBE news");
        stack.backends[backend].client().ok("CLIENT KILL TYPE pubsub");
        assert!(listener.is_closed());
    }
}

#[test]
fn pipelined_changes_take_effect_at_once_and_are_confirmed_in_order() {
    let (mut stack, router, mut sender) = three_shards(&[]);
    let (mut listener, mut home) = (router.client(), stack.backends[0].client());
    listener.ok("SUBSCRIBE old");
    // No change waits for another shard, or for the confirmation before it.
    let port = stack.backends[1].port;
    stack.process(port).freeze();
    assert_eq!(sender.call("PUBLISH old before"), 1);
    listener.send_raw("UNSUBSCRIBE old\r\nSUBSCRIBE old\r\n".repeat(100) + "UNSUBSCRIBE\r\n");
    listener.send_raw("GET b\r\nSUBSCRIBE new\r\nPING\r\n");
    wait_until("the last change", || home.call("PUBLISH new after") == 1);
    assert_eq!(listener.read(), ["message", "old", "before"]);
    for count in (0..=200).map(|change| change % 2) {
        assert_eq!(listener.read()[2], count);
    }
    assert!(listener.read().is_nil() && listener.read()[1] == "new");
    assert!(listener.read() == ["pong", ""] && listener.read() == ["message", "new", "after"]);
    assert_eq!(listener.pipeline(["SUBSCRIBE last", "RESET"])[0][1], "last");
}

#[test]
fn a_message_that_crosses_an_unsubscribe_comes_before_its_confirmation() {
    let mut stack = Stack::new();
    let backend = stack.redis(&[]);
    let relay = stack.relay(backend.port);
    let mut listener = stack.serve(0, &[&format!("--backend={}", relay.address())]).client();
    listener.ok("SUBSCRIBE news");
    relay.stall();
    assert_eq!(backend.client().call("PUBLISH news last"), 1);
    listener.send("UNSUBSCRIBE");
    assert!(listener.is_silent_for(A_MOMENT));
    relay.resume();
    assert!(listener.read() == ["message", "news", "last"] && listener.read()[0] == "unsubscribe");
}

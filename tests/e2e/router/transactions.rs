//! `MULTI`, `EXEC` and `WATCH`.

use super::*;

#[test]
fn a_transaction_spans_shards_and_is_counted() {
    let (_stack, _, mut client) = three_shards(&[]);
    let commands = ["MSET a 1 b 2", "INCR c", "LPUSH a x", "PING", "MGET c b a", "DBSIZE"];
    let results = transaction(&mut client, &commands);
    assert!(results[0] == "OK" && results[1] == 1 && results[3] == "PONG" && results[5] == 3);
    results[2].assert_error("WRONGTYPE");
    assert_eq!(results[4], ["1", "2", "1"]);
    assert_eq!(transaction(&mut client, &["INCR a", "INCR {a}2"]), [2, 1]);
    assert_eq!(client.info("slotwise_cross_shard_transactions"), "1");
}

#[test]
fn a_command_refused_when_queued_discards_everything() {
    let (_stack, _, mut client) = three_shards(&[]);
    for bad in ["GET", "NOPE", "SUNION a b", "RENAME a b", "SHUTDOWN", "SUBSCRIBE x"] {
        transaction(&mut client, &["SET a 1", bad, "SET b 1"]).assert_error("EXECABORT");
    }
    assert_eq!(client.pipeline(["MULTI", "SET a 1", "DISCARD", "DBSIZE"])[3], 0);
}

#[test]
fn select_inside_a_transaction_leaves_the_shared_connections_alone() {
    let (_stack, router, mut client) = three_shards(&[]);
    transaction(&mut client, &["SET a zero", "SELECT 2", "MSET a two b two"]);
    assert_eq!(client.call("MGET a b"), ["two", "two"]);
    assert_eq!(format!("{:?}", router.client().call("MGET a b")), r#"["zero", nil]"#);
}

#[test]
fn a_changed_watched_key_stops_every_shard() {
    let (_stack, router, mut client) = three_shards(&[]);
    let mut listener = router.client();
    listener.ok("SUBSCRIBE news");
    client.ok("WATCH a");
    router.client().ok("SET a other");
    assert_eq!(transaction(&mut client, &["SET b 1", "PUBLISH news lost"]), Value::NilArray);
    assert_eq!(client.call("EXISTS b"), 0);

    client.ok("WATCH a");
    assert_eq!(transaction(&mut client, &["INCR b", "PUBLISH news sent", "DEL a"]), [1, 1, 1]);
    assert_eq!(listener.read(), ["message", "news", "sent"]);
}

#[test]
fn a_watch_ends_with_its_client_or_unwatch() {
    let (_stack, _, mut client) = three_shards(&[]);
    client.pipeline(["WATCH a", "UNWATCH", "WATCH {a}other", "SET a 1"]);
    assert_eq!(transaction(&mut client, &["INCR a"]), [2]);
    client.call("WATCH a b").assert_error("CROSSSLOT");
}

#[test]
fn a_hand_over_of_the_watched_slot_aborts() {
    let (stack, router, mut client) = three_shards(&[]);
    let mut elsewhere = router.client();
    client.pipeline(["SET a 1", "WATCH a"]);
    elsewhere.ok("WATCH c");
    stack.api().move_key("a");
    assert_eq!(transaction(&mut client, &["INCR a"]), Value::NilArray);
    assert_eq!(transaction(&mut elsewhere, &["INCR a"]), [2]);
}

#[test]
fn the_reply_shows_which_commands_a_dead_shard_failed() {
    let (mut stack, _, mut client) = three_shards(&[]);
    stack.kill(stack.backends[2].port);
    let results = transaction(&mut client, &["INCR b", "INCR a", "MGET a b", "INCR c"]);
    assert!(results[0] == 1 && results[3] == 1, "{results:?}");
    results[1].assert_error("shard s3");
    results[2].assert_error("shard s3");
}

#[test]
fn a_watched_transaction_does_not_overtake_a_write_that_timed_out() {
    let (mut stack, _, mut client) = three_shards(&["--backend-timeout=1s"]);
    client.pipeline(["SET b first", "WATCH {b}w"]);
    let port = stack.backends[0].port;
    stack.process(port).freeze();
    client.call("SET b old").assert_error("may or may not have run");
    transaction(&mut client, &["SET b new"]).assert_error("was not sent");
}

#[test]
fn a_bad_database_fails_only_its_command() {
    let (_stack, _, mut client) = three_shards(&[]);
    let results = transaction(&mut client, &["MOVE a 99", "INCR a"]);
    assert!(results[0].error().contains("out of range") && results[1] == 1);
}

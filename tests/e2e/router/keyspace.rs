//! Commands on the whole keyspace, and databases.

use std::collections::BTreeSet;

use super::*;

#[test]
fn whole_keyspace_commands_merge_the_shards() {
    let (_stack, _, mut client) = three_shards(&[]);
    assert!(client.call("RANDOMKEY").is_nil());
    client.ok("MSET a 1 b 2 c 3");
    let first = client.ok("SCAN 0");
    assert!(first[0] == "0" && first[1] == ["b", "c", "a"], "{first:?}");
    assert_eq!(client.call("KEYS [ab]"), ["b", "a"]);
    let drawn: BTreeSet<_> = (0..100).map(|_| client.ok("RANDOMKEY").text()).collect();
    assert_eq!(drawn.len(), 3);
    assert!(client.info("db0").starts_with("keys=3,"));
    assert!(client.call("SWAPDB 0 1") == "OK" && client.call("DBSIZE") == 0);
    assert_eq!(client.pipeline(["SELECT 1", "MOVE a 2", "DBSIZE"])[2], 2);
    assert_eq!(client.pipeline(["FLUSHALL", "SELECT 2", "DBSIZE"])[2], 0);
}

#[test]
fn a_scan_sees_every_key_though_slots_move_between_its_calls() {
    let (stack, _, mut client) = three_shards(&[]);
    client.fill(3000);
    let mut moves = [(12_000, 14_000, "s1"), (0, 2000, "s3"), (15_000, 16_383, "s2")].into_iter();
    let (mut cursor, mut seen) = (0u64, BTreeSet::new());
    for call in 1.. {
        let page = client.ok(cmd!["SCAN", cursor, "COUNT", 200]);
        seen.extend(page[1].texts());
        cursor = page[0].text().parse().unwrap();
        if cursor == 0 {
            break;
        }
        if let Some((first, last, to)) = (call % 4 == 0).then(|| moves.next()).flatten() {
            stack.api().move_slots(first, last, to);
        }
    }
    assert_eq!((seen.len(), moves.len()), (3000, 0));
}

#[test]
fn a_scan_of_one_key_sees_every_member_though_it_moves() {
    let (stack, _, mut client) = three_shards(&[]);
    client.ok(cmd!["SADD", "a"].with((0..2000).map(|number| format!("m{number}"))));
    let mut page = client.ok("SSCAN a 0 COUNT 1000");
    let mut seen = BTreeSet::from_iter(page[1].texts());
    stack.api().move_key("a");
    while page[0] != "0" {
        page = client.ok(cmd!["SSCAN", "a", page[0].text(), "COUNT", 300]);
        seen.extend(page[1].texts());
    }
    assert_eq!(seen.len(), 2000);
}

#[test]
fn keys_on_a_shard_that_does_not_own_them_are_invisible() {
    let (stack, _, mut client) = three_shards(&[]);
    client.ok("SET c own");
    stack.backends[1].client().ok("MSET a copy b copy __slotwise:{c} temporary");
    assert!(client.call("KEYS *") == ["c"] && client.scan("") == ["c"]);
}

#[test]
fn a_pinned_database_takes_any_command_and_moves_whole() {
    let (stack, _, mut client) = three_shards(&["--pin-db=5"]);
    client.pipeline(["SET a zero", "SELECT 5", "RPUSH a 1 2"]);
    assert_eq!(client.call("LMOVE a b LEFT LEFT"), "1");
    let undeclared = cmd!["EVAL", "return redis.call('INCR', 'c')", 0];
    assert_eq!(client.call(undeclared.clone()), 1);
    client.call("SWAPDB 0 5").assert_error("pinned");
    for to in ["s1", "s2"] {
        stack.api().move_slots(0, 16_383, to);
    }
    assert!(client.call(undeclared) == 2 && client.call("RENAME b d") == "OK");
    assert_eq!(client.scan(""), ["a", "c", "d"]);
}

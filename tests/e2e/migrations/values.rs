//! Every kind of value arrives as it was. The server's own digest is the judge.

use super::{Pair, keys_on};
use crate::harness::*;

const TYPES: [&str; 6] = ["string", "list", "hash", "set", "zset", "stream"];

/// One key of each type, named `prefix` and the type, with `size` elements.
fn write_each_type(client: &mut Client, prefix: &str, size: usize) {
    let script = "for n = 1, tonumber(ARGV[1]) do
        local item = n .. string.rep('\\255', 200)
        redis.call('APPEND', KEYS[1], item) redis.call('RPUSH', KEYS[2], item)
        redis.call('HSET', KEYS[3], n, item) redis.call('SADD', KEYS[4], item)
        redis.call('ZADD', KEYS[5], n / 7, item) redis.call('XADD', KEYS[6], n .. '-1', 'f', item)
    end";
    let keys = TYPES.map(|kind| format!("{prefix}{kind}"));
    client.ok(cmd!["EVAL", script, 6].with(keys).with([size.to_string()]));
    for command in [
        "XGROUP CREATE KEY workers 0",
        "XGROUP CREATE KEY idlers $",
        "XGROUP CREATECONSUMER KEY workers newcomer",
        "XREADGROUP GROUP workers ann COUNT 2500 STREAMS KEY >",
        "XCLAIM KEY workers bob 0 3-1",
        "XACK KEY workers 1-1",
        "XDEL KEY 2-1",
    ] {
        client.ok(command.replace("KEY", &format!("{prefix}stream")));
    }
    client.ok(format!("ZADD {prefix}zset -inf lowest"));
    client.ok(format!("EXPIRE {prefix}hash 5000"));
    client.ok(format!("EXPIRE {prefix}string 6000"));
}

/// All that a client can learn of the keys of [`write_each_type`].
fn describe(client: &mut Client, prefix: &str) -> Vec<Value> {
    let mut facts = Vec::new();
    for key in TYPES.map(|kind| format!("{prefix}{kind}")) {
        facts.push(client.ok(format!("DEBUG DIGEST-VALUE {key}")));
        facts.push(client.ok(format!("PEXPIRETIME {key}")));
    }
    let stream = client.ok(format!("XINFO STREAM {prefix}stream"));
    let counters = ["last-generated-id", "entries-added", "max-deleted-entry-id"];
    facts.extend(counters.map(|counter| stream.field(counter).clone()));
    facts.push(client.ok(format!("XINFO GROUPS {prefix}stream")));
    for entry in client.ok(format!("XPENDING {prefix}stream workers - + 10000")).items() {
        facts.extend([0, 1, 3].map(|part| entry[part].clone()));
    }
    facts
}

#[test]
fn every_type_keeps_its_content_database_and_deadline() {
    let pair = Pair::start(&[]);
    let (mut source, mut target) = (pair.source.client(), pair.target.client());
    let before = [0, 9].map(|db| {
        source.ok(format!("SELECT {db}"));
        write_each_type(&mut source, "", 5 + db);
        source.ok(cmd!["SET", b"\xff\0\r\n", db]);
        source.ok(cmd!["SET", "", ""]);
        (db, describe(&mut source, ""))
    });
    let digest = source.ok("DEBUG DIGEST");
    assert_eq!(pair.api.finish(&pair.start_moving_all(None))["keys_moved"], 16);
    for (db, facts) in before {
        target.ok(format!("SELECT {db}"));
        assert_eq!(describe(&mut target, ""), facts);
    }
    assert_eq!(target.ok("DEBUG DIGEST"), digest);
    assert!(!source.ok("INFO keyspace").text().contains("keys="));
}

#[test]
fn big_keys_arrive_whole_without_being_dumped() {
    let pair = Pair::start(&[]);
    let (mut source, mut target) = (pair.source.client(), pair.target.client());
    write_each_type(&mut source, "big:", 8000);
    let before = describe(&mut source, "big:");
    pair.api.finish(&pair.start_moving_all(None));
    assert!(describe(&mut target, "big:") == before);
    assert_eq!((keys_on(pair.source), keys_on(pair.target)), (0, 6));
    // The one dump is the trial before the start.
    assert!(source.info("cmdstat_dump").starts_with("calls=1,"));
}

#[test]
fn changes_after_the_first_copy_arrive_too() {
    let pair = Pair::start(&[]);
    let (mut source, mut target) = (pair.source.client(), pair.target.client());
    let prefixes = ["{b}small:", "{b}big:"];
    write_each_type(&mut source, prefixes[0], 5);
    write_each_type(&mut source, prefixes[1], 8000);
    // Databases are copied from the last to the first, so these keep the slot waiting.
    let keys = prefixes.map(|prefix| TYPES.map(|kind| format!("{prefix}{kind}"))).concat();
    source.pipeline(keys.iter().map(|key| format!("MOVE {key} 1")));
    source.pipeline((0..5000).map(|n| format!("SET {{b}}{n} {n}")));
    let migration = pair.start_moving_all(Some(20));
    source.ok("SELECT 1");
    target.ok("SELECT 1");
    wait_until("the first copies", || target.ok(cmd!["EXISTS"].with(&keys)) == 12);
    for prefix in prefixes {
        // Tracking reports none of the first two.
        for command in [
            "XACK @stream workers 4-1",
            "XGROUP CREATE @stream late 3",
            "PERSIST @hash",
            "DEL @set",
            "LPOP @list",
        ] {
            source.ok(command.replace('@', prefix));
        }
    }
    source.ok("MOVE {b}small:zset 5");
    let (before, digest) = (prefixes.map(|p| describe(&mut source, p)), source.ok("DEBUG DIGEST"));
    pair.hurry(&migration);
    assert!(prefixes.map(|prefix| describe(&mut target, prefix)) == before);
    assert_eq!(target.ok("DEBUG DIGEST"), digest);
}

#[test]
fn more_names_than_the_mover_has_memory_for_take_several_passes() {
    let pair = Pair::start(&["--mover-memory", "1MB"]);
    let (mut source, padding) = (pair.source.client(), "x".repeat(200));
    source.pipeline((0..8000).map(|n| format!("SET {padding}{n} {n}")));
    source.pipeline((0..4000).map(|n| format!("SET {{heavy}}{padding}{n} {n}")));
    let digest = source.ok("DEBUG DIGEST");
    assert_eq!(pair.api.finish(&pair.start_moving_all(None))["keys_moved"], 12_000);
    assert_eq!(pair.target.client().ok("DEBUG DIGEST"), digest);
    assert_eq!(keys_on(pair.source), 0);
}

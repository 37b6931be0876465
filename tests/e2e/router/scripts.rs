//! Scripts and functions.

use super::*;

const LIBRARY: &str =
    "#!lua name=mine\nredis.register_function('first', function(k) return k[1] end)";

#[test]
fn what_was_loaded_works_on_a_new_shard_and_on_a_restarted_one() {
    let (mut stack, _, mut client) = three_shards(&[]);
    let sha = client.ok(cmd!["SCRIPT", "LOAD", "return KEYS[1]"]).text();
    client.ok(cmd!["FUNCTION", "LOAD", LIBRARY]);
    let new = stack.add_shard();
    stack.api().move_slots(slot_of("a"), slot_of("a"), &new);
    stack.restart(stack.backends[1].port);
    wait_until("the shard to be back", || client.call("GET c").is_nil());
    for key in ["a", "b", "c"] {
        assert_eq!(client.call(cmd!["EVALSHA", sha, 1, key]), key);
        assert_eq!(client.call(cmd!["FCALL", "first", 1, key]), key);
    }
}

#[test]
fn a_script_run_on_one_shard_is_known_on_all_until_flushed() {
    let (_stack, _, mut client) = three_shards(&[]);
    let sha = "e0e1f9fabfc9d4800c877a703b823ac0578ff8db";
    assert_eq!(client.call(cmd!["EVAL", "return 1", 1, "a"]), 1);
    assert_eq!(client.call(cmd!["SCRIPT", "EXISTS", sha, "0".repeat(40)]), [1, 0]);
    assert_eq!(client.call(cmd!["EVALSHA", sha, 1, "b"]), 1);
    client.ok("SCRIPT FLUSH");
    client.call(cmd!["EVALSHA", sha, 1, "c"]).assert_error("NOSCRIPT");
}

#[test]
fn the_record_is_hidden_and_survives_clients() {
    let (stack, _, mut client) = three_shards(&[]);
    client.ok(cmd!["FUNCTION", "LOAD", LIBRARY]);
    assert_eq!(client.ok("FUNCTION LIST").items().len(), 1);
    client.call("FCALL_RO __slotwise 0").assert_error("not found");
    client.call("FUNCTION DELETE __slotwise").assert_error("not found");
    let dump = client.ok("FUNCTION DUMP");
    client.ok("FUNCTION FLUSH");
    client.call("FCALL first 1 a").assert_error("not found");
    client.ok(cmd!["FUNCTION", "RESTORE", dump.bytes(), "FLUSH"]);
    assert_eq!(client.call("FCALL first 1 a"), "a");
    let record = stack.backends[2].client().ok("FCALL_RO __slotwise 0").text();
    assert!(record.contains(r#""shard":"s3""#), "{record}");
}

#[test]
fn a_script_that_never_ends_can_be_killed() {
    let (_stack, router, mut client) = three_shards(&["--allow-admin-commands"]);
    client.ok("CONFIG SET busy-reply-threshold 10");
    client.call("SCRIPT KILL").assert_error("NOTBUSY");
    let mut runner = router.client();
    runner.send(cmd!["EVAL", "while true do end", 1, "a"]);
    wait_until("the kill", || client.call("SCRIPT KILL") == "OK");
    runner.read().assert_error("killed");
}

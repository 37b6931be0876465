//! The commands that an operator types.

use std::os::unix::fs::PermissionsExt;

use rustix::process::Signal;

use crate::harness::*;

/// Runs `slotwise ARGUMENTS` in a shell, with `input` typed at it.
fn typed(api: &Api, input: &str, arguments: &str) -> (i32, String) {
    let line =
        format!("printf '{input}' | SLOTWISE_ADMIN={} '{}' {arguments}", api.url(), slotwise());
    run(&["sh", "-c", &line])
}

#[track_caller]
fn expect(api: &Api, arguments: &str, code: i32, parts: &[&str]) {
    let (got, output) = typed(api, "", arguments);
    let squeezed = output.split_whitespace().collect::<Vec<_>>().join(" ");
    assert_eq!(got, code, "slotwise {arguments}: {output}");
    for part in parts {
        assert!(squeezed.contains(part), "expected {part:?} from `{arguments}`:\n{output}");
    }
}

#[track_caller]
fn json_of(api: &Api, arguments: &str) -> Json {
    let (code, output) = typed(api, "", &format!("{arguments} --json 2>/dev/null"));
    assert_eq!(code, 0, "slotwise {arguments}: {output}");
    serde_json::from_str(&output).unwrap()
}

#[test]
fn a_cluster_grows_and_shrinks_from_the_command_line() {
    let mut stack = Stack::new();
    let (router, api) = (stack.serve(3, &[]), stack.api());
    router.client().fill(1000);
    let spare = stack.redis(&[]).address();
    expect(&api, "status", 0, &["3 shards, 1 router", "5,461 0-5460"]);
    expect(&api, &format!("shard add {spare} --zone b"), 0, &["as shard s4"]);
    expect(&api, &format!("shard add {spare}"), 1, &["s4"]);

    expect(&api, "rebalance --dry-run", 0, &["s4 1 0 → 4,096", "To move: 4,096 slots"]);
    expect(&api, "rebalance", 1, &["Move 4,096 slots?", "--yes"]);
    assert_eq!(typed(&api, "n\\n", "rebalance").0, 1);
    assert_eq!(json_of(&api, "migration list"), json!([]));
    let (code, output) = typed(&api, "y\\n", "rebalance");
    assert!(code == 0 && output.contains("done. It moved 4,096 of 4,096 slots"), "{output}");
    expect(&api, "rebalance", 0, &["Nothing to move"]);

    expect(&api, "shard set s4 --weight 2", 0, &["up b 2"]);
    expect(&api, "shard remove s1", 1, &["drain it first"]);
    assert_eq!(json_of(&api, "shard drain s1 --yes")["state"], "done");
    expect(&api, "shard remove s1", 0, &["Removed shard s1"]);
    let shards = json_of(&api, "shard list");
    assert_eq!([0, 1, 2].map(|at| shards[at]["slot_count"].clone()), [4096, 4096, 8192]);
    expect(&api, "events", 0, &["shard s1 was removed"]);
    router.client().assert_filled(1000);
}

#[test]
fn a_key_is_located_and_moved() {
    let mut stack = Stack::new();
    let api = stack.admin(3, &[]);
    expect(&api, "locate '{foo} & é?'", 0, &["slot 12182 on shard s3", "hash tag {foo}"]);
    assert_eq!(json_of(&api, "locate \"$(printf 'a+\\377')\"")["slot"], slot_of(b"a+\xff"));
    expect(&api, "move 0-9,6000 --key foo --to s2 --dry-run", 0, &["s1 s2 10 0-9 s3 s2 1 12182"]);
    expect(&api, "move --key foo --to s1 --yes", 0, &["It moved 1 of 1 slot"]);
    assert_eq!(api.owner("foo"), "s1");
    expect(&api, "move 0 --to s1", 0, &["Nothing to move"]);
    expect(&api, "move 0 --to s9", 1, &["no shard s9"]);
    expect(&api, "move 16384 --to s1", 2, &["16383"]);
}

#[test]
fn ctrl_c_leaves_the_migration_running() {
    let mut stack = Stack::new();
    let (router, api) = (stack.serve(2, &[]), stack.api());
    router.client().fill(5000);
    let line = format!("move 0-8000 --to s2 --yes --max-keys-per-sec 5 --admin {}", api.url());
    let binary = slotwise();
    let words: Vec<_> = [&*binary].into_iter().chain(line.split(' ')).collect();
    let mut command = Process::new(stack.dir(), "move", &words);
    command.start();
    wait_until("the command to follow", || command.log().contains("Following"));
    command.signal(Signal::INT);
    assert_eq!(command.wait().code(), Some(130));
    assert!(command.log().contains("Migration 1 is still running"), "{}", command.log());

    expect(&api, "status", 0, &["MIGRATION", "of 8,001"]);
    expect(&api, "migration pause 1", 0, &["paused"]);
    expect(&api, "migration resume 1", 0, &["may copy 5 keys a second"]);
    assert_eq!(json_of(&api, "migration throttle 1 none")["max_keys_per_sec"], Json::Null);
    expect(&api, "migration follow 1", 0, &["done"]);
    expect(&api, "migration show 1", 0, &["s1 s2 8,001 0-8000"]);

    expect(&api, "move 0-8000 --to s1 -y --detach --max-keys-per-sec 5", 0, &["migration 2"]);
    expect(&api, "migration cancel 2", 0, &[]);
    expect(&api, "migration follow 2", 1, &["cancelled"]);
    expect(&api, "migration show 3", 1, &["3"]);
}

#[test]
fn exit_codes_tell_a_sick_cluster_from_an_unreachable_one() {
    let mut stack = Stack::new();
    stack.token = Some("hunter2".into());
    let (router, api) = (stack.serve(2, &[]), stack.api());
    expect(&api, "status", 1, &["--admin-token"]);
    let token = stack.write("token", "hunter2\r\n");
    let config = stack.write("a.toml", format!("workers = 1\nadmin-token-file = \"{token}\""));
    let status = format!("status --config {config}");
    assert_eq!(json_of(&api, &status)["healthy"], true);
    expect(&api, &format!("shard list --config {config}"), 0, &["s2"]);
    expect(&api, &format!("shard list --config {config} --admin-token wrong"), 1, &["token"]);

    stack.kill(stack.backends[1].port);
    wait_until("the shard to be missed", || typed(&api, "", &status).0 == 4);
    expect(&api, &status, 4, &["Unhealthy: shard s2 is down"]);
    stack.kill(router.port);
    expect(&api, &status, 3, &["cannot reach the control plane"]);
}

#[test]
fn a_repair_says_what_it_would_delete_and_asks() {
    let mut stack = Stack::new();
    let api = stack.admin(3, &[]);
    expect(&api, "check", 0, &["agree"]);
    let mut wrong_shard = stack.backends[0].client();
    wrong_shard.ok("SET foo stray");
    expect(&api, "check", 4, &["s1 0 1 foo"]);
    expect(&api, "check --repair", 1, &["s1 0 1 foo", "Delete"]);
    assert_eq!(wrong_shard.call("GET foo"), "stray");
    expect(&api, "check --repair --yes", 0, &["agree"]);
    assert_eq!(wrong_shard.call("EXISTS foo"), 0);
}

#[test]
fn settings_and_pinned_databases_can_be_changed() {
    let mut stack = Stack::new();
    let api = stack.admin(2, &[]);
    let changes = "settings hot-key-copies=true replica_reads=all";
    expect(&api, changes, 0, &["hot_key_copies true", "replica_reads all"]);
    assert_eq!(json_of(&api, "settings"), api.get("/settings"));
    expect(&api, "settings write_quorum=0", 1, &["write_quorum"]);
    expect(&api, "settings write_quorum=1 write_quorum.x=1", 1, &["write_quorum"]);

    expect(&api, "db pin 3", 0, &["one slot"]);
    expect(&api, "db list", 0, &["3 0 slot"]);
    expect(&api, "locate foo --db 3", 0, &["pinned database 3"]);
    expect(&api, "db unpin 3", 0, &["all slots"]);
    expect(&api, "db pin 0", 1, &[]);
}

#[test]
fn a_backup_is_private_and_restores_the_map() {
    let mut stack = Stack::new();
    let api = stack.admin(2, &[]);
    api.move_slots(0, 99, "s2");
    let (file, slots) = (stack.dir().join("backup.db"), api.shards()[1]["slots"].clone());
    expect(&api, &format!("backup {}", file.display()), 0, &["Saved"]);
    expect(&api, &format!("backup {}", file.display()), 1, &["exists"]);
    assert_eq!(file.metadata().unwrap().permissions().mode() & 0o777, 0o600);

    stack.kill(api.port);
    let data = stack.data_dir(api.port);
    std::fs::remove_dir_all(&data).unwrap();
    std::fs::create_dir(&data).unwrap();
    std::fs::copy(file, data.join("slotwise.db")).unwrap();
    stack.restart(api.port);
    assert_eq!(api.shards()[1]["slots"], slots);
}

#[test]
fn a_replica_is_added_promoted_and_removed() {
    let mut stack = Stack::new();
    let api = stack.admin(1, &[]);
    let (old, new) = (stack.backends[0].address(), stack.redis(&[]).address());
    let plan = "replica plan 127.0.0.1:1 127.0.0.2:1=b --copies";
    expect(&api, &format!("{plan} 2"), 0, &["s1 127.0.0.2:1 b", "Not used: 127.0.0.1:1"]);
    expect(&api, &format!("{plan} 3"), 0, &["Still too few copies: s1"]);
    expect(&api, &format!("replica add s1 {new} --zone b"), 0, &[&format!("{new} replica")]);
    wait_until("the replica to catch up", || api.shards()[0]["replicas"][0]["link"] == "up");
    expect(&api, "shard failover s1 --force", 1, &["will be lost"]);
    expect(&api, "shard failover s1", 0, &[&format!("is now {new}")]);
    expect(&api, &format!("replica remove s1 {old}"), 0, &[]);
    assert_eq!(api.shards()[0]["replicas"], json!([]));
}

#[test]
fn every_command_has_examples_and_completions() {
    let (_, help) = run(&[&slotwise(), "--help"]);
    let listed = help.lines().skip_while(|line| *line != "Commands:").take_while(|l| !l.is_empty());
    let names = listed.filter_map(|line| line.strip_prefix("  ")?.split(' ').next());
    let names: Vec<_> = names.filter(|name| !["", "help"].contains(name)).collect();
    assert!(names.len() > 15, "{help}");
    let scripts = ["bash", "zsh", "fish"].map(|shell| run(&[&slotwise(), "completions", shell]).1);
    for name in names {
        let (code, help) = run(&[&slotwise(), name, "--help"]);
        assert!(code == 0 && help.contains("Example"), "{help}");
        assert!(scripts.iter().all(|script| script.contains(name)), "{name}");
    }
}

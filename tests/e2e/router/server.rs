//! Commands about the server and its clients.

use super::*;

#[test]
fn client_commands_speak_of_the_routers_clients() {
    let (_stack, router, mut client) = three_shards(&[]);
    let mut other = router.client();
    other.pipeline(["CLIENT SETNAME other", "CLIENT SETINFO LIB-NAME mine", "SELECT 4"]);
    let id = other.ok("CLIENT ID").int();
    let line = client.ok(cmd!["CLIENT", "LIST", "ID", id]).text();
    assert!(["name=other", "db=4", "lib-name=mine"].iter().all(|part| line.contains(part)));
    assert!(!client.ok("CLIENT LIST").text().contains("slotwise:"));
    assert_eq!(client.call(cmd!["CLIENT", "KILL", "ID", id]), 1);
    assert!(other.is_closed());
}

#[test]
fn info_gives_what_clients_look_for() {
    let (_stack, _, mut client) = three_shards(&[]);
    client.pipeline(["MSET a 1 b 2", "MGET a b c"]);
    let wanted = [("keyspace_hits", "2"), ("role", "master"), ("cluster_enabled", "0")];
    wanted.iter().for_each(|(name, value)| assert_eq!(client.info(name), *value));
    let memory = client.ok("INFO memory").text();
    assert!(memory.contains("maxmemory_policy:") && !memory.contains("# Server"));
}

#[test]
fn backends_secrets_stay_hidden() {
    let mut stack = Stack::new();
    let backend = stack.redis(&["--requirepass", "hunter2"]);
    let url = format!("--backend=redis://:hunter2@{}", backend.address());
    let mut client = stack.serve(0, &[&url]).client();
    assert_eq!(client.call("CONFIG GET requirepass"), ["requirepass", "********"]);
    assert!(!client.ok("CONFIG GET *").texts().concat().contains("hunter2"));
    assert_eq!(client.call("CONFIG GET databases"), ["databases", "16"]);
}

#[test]
fn harmful_commands_are_refused_with_the_reason() {
    let (_stack, _, mut client) = three_shards(&[]);
    for (command, reason) in [
        ("SHUTDOWN", "administers one server"),
        ("REPLICAOF NO ONE", "owns the topology"),
        ("SYNC", "clients share"),
        ("CLIENT TRACKING ON", "clients share"),
        ("CONFIG SET maxmemory 1", "--allow-admin-commands"),
        ("DEBUG SLEEP 0", "--allow-admin-commands"),
    ] {
        client.call(command).assert_error(reason);
    }
    assert_eq!(client.call("INCR a"), 1);
}

#[test]
fn admin_commands_reach_every_shard_and_the_slow_log_merges() {
    let (_stack, _, mut client) = three_shards(&["--allow-admin-commands"]);
    client.pipeline(["CONFIG SET slowlog-log-slower-than 0", "INCR a", "INCR b", "INCR c"]);
    let log = client.ok("SLOWLOG GET 128");
    assert_eq!(log.items().iter().filter(|entry| entry[3][0] == "INCR").count(), 3);
    assert!(client.ok("MEMORY USAGE a").int() > 0);
}

#[test]
fn metrics_count_by_command_and_shard() {
    let (_stack, router, mut client) = three_shards(&[]);
    client.pipeline(["SET a x", "GET a", "GET a", "INCR a", "GET b"]);
    let count = |name: &str, labels: &str| {
        router.http().metric(&format!("slotwise_router_{name}{{command={labels}}}"))
    };
    wait_until("the counts", || count("requests_total", r#""get",shard="s1""#) == 1.0);
    wait_until("the error", || count("errors_total", r#""incr",shard="s3""#) == 1.0);
    assert_eq!(count("request_duration_seconds_count", r#""get",shard="s3""#), 2.0);
}

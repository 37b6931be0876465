//! Passwords and users.

use super::*;

const USERS: [&str; 2] = ["--password=secret", "--user=viewer:read-only:peek"];

#[test]
fn nothing_runs_before_a_login_on_either_port() {
    let (_stack, router, proxy) = three_shards(&USERS);
    for mut client in [proxy, router.cluster_client(2)] {
        for command in ["GET a", "PING", "HELLO 3", "MULTI", "SUBSCRIBE x", "CLUSTER SLOTS"] {
            client.call(command).assert_error("NOAUTH");
        }
        for command in ["AUTH peek", "AUTH viewer secret", "HELLO 3 AUTH default secre"] {
            client.call(command).assert_error("WRONGPASS");
        }
        let large = cmd!["SET", "a", "x".repeat(100_000)];
        assert_eq!(client.pipeline([cmd!["AUTH", "secret"], large])[1], "OK");
        client.ok("RESET");
        client.call("GET a").assert_error("NOAUTH");
    }
}

#[test]
fn a_read_only_user_changes_nothing() {
    let (_stack, _, mut client) = three_shards(&USERS);
    client.ok("HELLO 3 AUTH viewer peek");
    assert!(client.call("GET a").is_nil() && client.call("ACL WHOAMI") == "viewer");
    let script = "return redis.call('SET', 'b', 1)";
    client.call(cmd!["EVAL", script, 0]).assert_error("NOPERM");
    client.call(cmd!["EVAL_RO", script, 0]).assert_error("not allowed");
    let changes =
        ["SET a 1", "FLUSHALL", "BLPOP a 0", "PUBLISH a b", "CLIENT KILL ID 1", "SCRIPT FLUSH"];
    for command in changes {
        client.call(command).assert_error("NOPERM");
    }
    transaction(&mut client, &["DEL a"]).assert_error("EXECABORT");
}

#[test]
fn a_stranger_cannot_make_the_router_buffer() {
    let (_stack, router, _) = three_shards(&USERS);
    for bytes in ["*2\r\n$4\r\nAUTH\r\n$100000\r\n".into(), "*99\r\n".into(), "x".repeat(4096)] {
        let mut client = router.client();
        client.send_raw(bytes);
        client.read().assert_error("Protocol error");
        assert!(client.is_closed());
    }
}

#[test]
fn a_backends_acl_user_is_used() {
    let mut stack = Stack::new();
    let backend = stack.redis(&[]);
    backend.client().pipeline(["ACL SETUSER app on >p@ss ~* &* +@all", "ACL SETUSER default off"]);
    let url = format!("--backend=redis://app:p%40ss@{}", backend.address());
    assert_eq!(stack.serve(0, &[&url]).client().call("INCR a"), 1);
}

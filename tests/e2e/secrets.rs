//! Passwords and the token: where they come from, and where they must never show.

use std::{fs, os::unix::fs::PermissionsExt, path::Path};

use crate::harness::*;

const SECRET: &str = "hunter2";

fn assert_private(path: &Path) {
    let mode = path.metadata().unwrap().permissions().mode();
    assert_eq!(mode & 0o077, 0, "others can use {}", path.display());
    for entry in fs::read_dir(path).into_iter().flatten() {
        assert_private(&entry.unwrap().path());
    }
}

#[test]
fn no_secret_shows_in_answers_logs_or_metrics() {
    let mut stack = Stack::new();
    stack.token = Some(format!("{SECRET}-token"));
    let login = |backend: Backend| format!("redis://:{SECRET}@{}", backend.address());
    let [first, second] = [(); 2].map(|()| stack.redis(&["--requirepass", SECRET]));
    let api = stack.admin(0, &["--log-level=trace", "--backend", &login(first)]);
    let password = stack.write("password", format!("{SECRET}-client\r\n"));
    let users = stack.write("users", format!("# Reports\r\nreader:read-only:{SECRET}-reader\r\n"));
    let router =
        stack.router(&["--log-level=trace", "--password-file", &password, "--user-file", &users]);

    let (mut client, mut shown) = (router.client(), Vec::new());
    client.call("GET key:0").assert_error("NOAUTH");
    client.call(format!("AUTH {SECRET}-wrong")).assert_error("WRONGPASS");
    client.ok(format!("AUTH {SECRET}-client"));
    client.fill(100);
    client.ok(format!("HELLO 3 AUTH reader {SECRET}-reader"));
    client.call("DEL key:0").assert_error("NOPERM");
    client.ok(format!("AUTH {SECRET}-client"));

    let nobody = Backend { port: stack.port() };
    let wrong_password = login(second).replace('@', "-wrong@");
    for refused in [wrong_password, login(first), login(nobody), login(second) + "/x?"] {
        let answer = api.request("POST", "/shards", json!({"primary": refused}));
        assert!(answer.status >= 400, "{answer:?}");
        shown.push(answer.text);
    }
    shown.push(api.post("/shards", json!({"primary": login(second)})).to_string());
    shown.push(api.rebalance().to_string());
    client.assert_filled(100);
    for command in ["CONFIG GET *pass*", "CONFIG GET *auth*", "CLIENT LIST", "SLOWLOG GET"] {
        shown.push(format!("{:?}", client.ok(command)));
    }
    shown.push(client.ok("INFO everything").text());

    stack.kill(second.port);
    shown.push(client.call("DBSIZE").error().into());
    wait_until("the shard to be missed", || api.shards()[1]["up"] == false);
    for path in ["topology", "shards", "migrations", "events", "alerts", "settings", "check"] {
        shown.push(api.request("GET", &format!("/{path}"), Json::Null).text);
    }
    shown.extend([api.page("/metrics").text, router.http().page("/metrics").text]);
    for port in [api.port, router.port] {
        assert!(stack.process(port).terminate().success());
        shown.push(stack.process(port).log());
        assert_private(&stack.data_dir(port));
    }
    assert!(stack.data_dir(router.port).join("map.json").exists());
    shown.iter().for_each(|text| assert!(!text.contains(SECRET), "a secret is in: {text}"));
}

#[test]
fn secrets_come_from_the_environment() {
    let mut stack = Stack::new();
    let router = stack.serve(1, &[]);
    stack.process(router.port).environment = [
        ("SLOTWISE_PASSWORD", "two words, and a comma"),
        ("SLOTWISE_USER", "a:read-only:one,1\nb:read-write:two:2"),
        ("SLOTWISE_ADMIN_TOKEN", SECRET),
    ]
    .map(|(name, value)| (name.into(), value.into()))
    .into();
    stack.restart(router.port);

    let mut client = router.client();
    client.call("GET a").assert_error("NOAUTH");
    for (user, password) in [("default", "two words, and a comma"), ("a", "one,1"), ("b", "two:2")]
    {
        assert_eq!(client.call(cmd!["AUTH", user, password]), "OK");
    }
    assert_eq!(stack.api().request("GET", "/shards", Json::Null).status, 401);
    stack.token = Some(SECRET.into());
    assert_eq!(stack.api().shards().len(), 1);
}

//! Who may use the HTTP port, and how much they may send.

use crate::harness::*;

const TOPOLOGY: &str = "/api/v1/topology";

#[test]
fn the_token_guards_the_api_and_the_link_but_not_the_probes() {
    let mut stack = Stack::new();
    stack.token = Some("open-sesame".into());
    let api = stack.admin(1, &[]);
    let send = |method, path, headers: &[_]| http(method, api.port, path, headers, "").unwrap();

    for (method, path) in [("GET", TOPOLOGY), ("POST", "/api/v1/rebalance"), ("POST", "/link")] {
        let refusal = send(method, path, &[]);
        refusal.assert_problem(401, "--admin-token");
        assert_eq!(refusal.header("www-authenticate"), "Bearer");
        send(method, path, &[("authorization", "Bearer open")]).assert_problem(401, "wrong");
    }
    assert_eq!(api.shards().len(), 1);
    for path in ["/", "/main.js", "/healthz", "/readyz", "/metrics"] {
        let answer = send("GET", path, &[]);
        assert!(answer.status == 200 && !answer.text.contains("open-sesame"), "{path}");
    }
    assert!(!stack.process(api.port).log().contains("open-sesame"));
}

#[test]
fn another_site_can_neither_drive_the_api_nor_frame_the_dashboard() {
    let mut stack = Stack::new();
    let api = stack.admin(1, &["--http-host", "slotwise.example"]);
    let reweigh = |headers: &[_]| {
        http("PATCH", api.port, "/api/v1/shards/s1", headers, r#"{"weight":7}"#).unwrap()
    };
    reweigh(&[("origin", "https://other.example")]).assert_problem(403, "other web sites");
    reweigh(&[("sec-fetch-site", "cross-site")]).assert_problem(403, "other web sites");
    let rebound = [("host", "other.example"), ("origin", "http://other.example")];
    reweigh(&rebound).assert_problem(403, "--http-host");
    assert_eq!(api.shards()[0]["weight"], 1);

    let own = [("host", "slotwise.example"), ("origin", "http://slotwise.example")];
    assert_eq!(reweigh(&own).json()["weight"], 7);
    for path in ["/", TOPOLOGY, "/missing"] {
        let answer = api.page(path);
        let policy = answer.header("content-security-policy");
        assert!(policy.contains("default-src 'none'") && policy.contains("frame-ancestors 'none'"));
        assert!(!policy.contains("unsafe"));
        assert_eq!(answer.header("access-control-allow-origin"), "");
    }
}

#[test]
fn a_body_may_be_as_long_as_the_setting_and_no_longer() {
    let mut stack = Stack::new();
    let api = stack.admin(1, &["--max-http-body", "3000000"]);
    let padded = |length: usize| format!("{{{}}}", " ".repeat(length - 2));
    assert_eq!(
        http("POST", api.port, "/api/v1/plans", &[], padded(3_000_000)).unwrap().status,
        200
    );

    let mut stack = Stack::new();
    let api = stack.admin(1, &["--max-http-body", "100"]);
    http("POST", api.port, "/api/v1/plans", &[], padded(101))
        .unwrap()
        .assert_problem(413, "--max-http-body");
}

use slotwise_topology::Secret;

use super::*;

const API: &str = "/api/v1/shards";
const HERE: &str = "127.0.0.1:8380";
const TOKEN: (&str, &str) = ("authorization", "Bearer sesame");

fn status(token: Option<&str>, path: &str, host: &str, headers: &[(&'static str, &str)]) -> u16 {
    let mut config = Config::new("unused");
    config.admin_token = token.map(Secret::new);
    config.allowed_hosts = vec!["Admin.example".into()];
    let header = |&(name, value): &(&'static str, &str)| {
        (HeaderName::from_static(name), value.parse().unwrap())
    };
    admit(&config, path, host, &headers.iter().map(header).collect())
        .map_or_else(|problem| problem.status, |()| 200)
}

#[test]
fn the_token_guards_the_api_and_the_link_but_not_the_dashboards_files() {
    for path in [API, link::PATH, "/api/v1/openapi.json", "/unknown"] {
        assert_eq!(status(Some("sesame"), path, HERE, &[TOKEN]), 200);
        assert_eq!(status(Some("sesame"), path, HERE, &[("authorization", "bearer sesame")]), 200);
        assert_eq!(status(Some("sesame"), path, HERE, &[]), 401);
        for wrong in ["Bearer sesam", "Bearer sesame2", "Bearer ", "Basic sesame", "sesame"] {
            assert_eq!(status(Some("sesame"), path, HERE, &[("authorization", wrong)]), 401);
        }
    }
    assert_eq!(status(Some("sesame"), "/", HERE, &[]), 200);
}

#[test]
fn only_names_that_cannot_be_rebound_pass() {
    for token in [None, Some("sesame")] {
        for host in [HERE, "localhost:8380", "[::1]:8380", "10.0.0.7", "admin.example.:443"] {
            assert_eq!(status(token, API, host, &[TOKEN]), 200, "{host}");
        }
        for host in [
            "evil.example:8380",
            "127.0.0.1.evil.example",
            "localhost.evil.example",
            "a@localhost",
            "",
        ] {
            assert_eq!(status(token, API, host, &[TOKEN]), 403, "{host}");
            assert_eq!(status(token, "/", host, &[TOKEN]), 403, "{host}");
        }
    }
}

#[test]
fn other_sites_are_refused_with_or_without_a_token() {
    for token in [None, Some("sesame")] {
        let from = |header| status(token, API, HERE, &[TOKEN, header]);
        assert_eq!(from(("origin", "http://127.0.0.1:8380")), 200);
        assert_eq!(from(("sec-fetch-site", "none")), 200);
        for origin in
            ["https://evil.example", "http://127.0.0.1:3000", "null", "http://admin.example:81"]
        {
            assert_eq!(from(("origin", origin)), 403, "{origin}");
        }
        assert_eq!(from(("sec-fetch-site", "cross-site")), 403);
        assert_eq!(from(("sec-fetch-site", "same-site")), 403);
    }
}

#[test]
fn the_dashboard_works_behind_a_proxy_that_rewrites_the_host() {
    let headers = [("origin", "https://admin.example"), ("sec-fetch-site", "same-origin")];
    assert_eq!(status(None, API, HERE, &headers), 200);
}

#[test]
fn the_link_takes_any_host_name_but_no_browser() {
    assert_eq!(status(None, link::PATH, "control:8380", &[]), 200);
    assert_eq!(status(None, link::PATH, "evil.example", &[("origin", "http://evil.example")]), 403);
}

#[tokio::test]
async fn a_body_over_the_limit_is_refused_even_if_its_length_is_not_announced() {
    let chunks = |count| {
        Body::from_stream(futures_util::stream::repeat(Ok::<_, String>("0123456789")).take(count))
    };
    assert!(read(chunks(10), 100).await.is_ok());
    assert_eq!(read(chunks(usize::MAX), 100).await.unwrap_err().status, 413);
}

//! HTTP requests, and the operator's steps that tests share.

use std::sync::LazyLock;

use reqwest::header::HeaderMap;

use super::{Backend, Json, PATIENCE, json, slot_of, wait_for};

#[derive(Debug)]
pub struct Response {
    pub status: u16,
    pub headers: HeaderMap,
    pub text: String,
}

impl Response {
    #[track_caller]
    pub fn json(&self) -> Json {
        if self.text.is_empty() { Json::Null } else { serde_json::from_str(&self.text).unwrap() }
    }

    /// Empty if there is no such header.
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }

    /// Expects a problem document with this status, whose `detail` holds `part`.
    #[track_caller]
    pub fn assert_problem(&self, status: u16, part: &str) {
        assert_eq!(self.status, status, "{}", self.text);
        assert_eq!(self.header("content-type"), "application/problem+json");
        let told = self.json()["detail"].as_str().is_some_and(|detail| detail.contains(part));
        assert!(told, "expected {part:?} in {}", self.text);
    }
}

/// One request to a port of this machine, with exactly these headers. `None` if nobody answers.
pub fn http(
    method: &str,
    port: u16,
    path: &str,
    headers: &[(&str, &str)],
    body: impl Into<Vec<u8>>,
) -> Option<Response> {
    static SHARED: LazyLock<(tokio::runtime::Runtime, reqwest::Client)> = LazyLock::new(|| {
        #[expect(deprecated, reason = "the product uses the same provider")]
        let _ = rustls::crypto::ring::default_provider().install_default();
        let client = reqwest::Client::builder().no_proxy().tls_certs_only([]).timeout(PATIENCE);
        (tokio::runtime::Runtime::new().unwrap(), client.pool_max_idle_per_host(0).build().unwrap())
    });
    let (runtime, client) = &*SHARED;
    let request = client.request(method.parse().unwrap(), format!("http://127.0.0.1:{port}{path}"));
    let request = headers.iter().fold(request, |request, pair| request.header(pair.0, pair.1));
    runtime.block_on(async {
        let response = request.body(body.into()).send().await.ok()?;
        let (status, headers) = (response.status().as_u16(), response.headers().clone());
        Some(Response { status, headers, text: response.text().await.ok()? })
    })
}

/// An HTTP port of `slotwise`. Paths are below `/api/v1`, except for [`Self::page`].
#[derive(Clone, Debug)]
pub struct Api {
    pub port: u16,
    pub token: Option<String>,
}

impl Api {
    pub fn url(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }

    fn send(&self, method: &str, path: &str, body: &Json) -> Option<Response> {
        let bearer = self.token.as_ref().map(|token| format!("Bearer {token}"));
        let mut headers = vec![("content-type", "application/json")];
        headers.extend(bearer.as_deref().map(|bearer| ("authorization", bearer)));
        let body = if body.is_null() { String::new() } else { body.to_string() };
        http(method, self.port, path, &headers, body)
    }

    /// `GET` of a path from the root, such as `/metrics`.
    #[track_caller]
    pub fn page(&self, path: &str) -> Response {
        self.send("GET", path, &Json::Null).expect("no HTTP answer")
    }

    pub fn is_ready(&self) -> bool {
        self.send("GET", "/readyz", &Json::Null).is_some_and(|response| response.status == 200)
    }

    /// The sum of the samples whose line starts with `prefix`: a name, and perhaps some labels.
    #[track_caller]
    pub fn metric(&self, prefix: &str) -> f64 {
        let page = self.page("/metrics").text;
        let samples = page.lines().filter(|line| line.starts_with(prefix));
        samples.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
    }

    /// Any status is returned. A null body is not sent.
    #[track_caller]
    pub fn request(&self, method: &str, path: &str, body: Json) -> Response {
        self.try_request(method, path, body).expect("no HTTP answer")
    }

    pub fn try_request(&self, method: &str, path: &str, body: Json) -> Option<Response> {
        self.send(method, &format!("/api/v1{path}"), &body)
    }

    #[track_caller]
    fn succeed(&self, method: &str, path: &str, body: Json) -> Json {
        let response = self.request(method, path, body);
        assert!(response.status < 300, "{method} {path}: {} {}", response.status, response.text);
        response.json()
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Json {
        self.succeed("GET", path, Json::Null)
    }

    #[track_caller]
    pub fn post(&self, path: &str, body: Json) -> Json {
        self.succeed("POST", path, body)
    }

    #[track_caller]
    pub fn patch(&self, path: &str, body: Json) -> Json {
        self.succeed("PATCH", path, body)
    }

    #[track_caller]
    pub fn delete(&self, path: &str) -> Json {
        self.succeed("DELETE", path, Json::Null)
    }

    #[track_caller]
    pub fn shards(&self) -> Vec<Json> {
        self.get("/topology")["shards"].as_array().unwrap().clone()
    }

    /// Returns the new shard's id.
    #[track_caller]
    pub fn add_shard(&self, primary: Backend) -> String {
        self.post("/shards", json!({"primary": primary.address()}))["id"].as_str().unwrap().into()
    }

    /// The id of the shard that owns this key of database 0.
    #[track_caller]
    pub fn owner(&self, key: impl AsRef<[u8]>) -> String {
        let slot = Some(slot_of(key) as u64);
        let holds = |range: &Json| range[0].as_u64() <= slot && slot <= range[1].as_u64();
        let owns = |shard: &Json| shard["slots"].as_array().unwrap().iter().any(holds);
        self.shards().into_iter().find(owns).unwrap()["id"].as_str().unwrap().into()
    }

    /// Starts moving the key's slot to the first shard that does not own it.
    #[track_caller]
    pub fn start_moving(&self, key: impl AsRef<[u8]>) -> Json {
        let (slot, owner) = (slot_of(&key), self.owner(&key));
        let target = self.shards().into_iter().find(|shard| shard["id"] != owner).unwrap();
        self.post("/migrations", json!({"slots": [[slot, slot]], "to": target["id"]}))
    }

    /// Moves the key's slot to another shard, and waits.
    #[track_caller]
    pub fn move_key(&self, key: impl AsRef<[u8]>) -> Json {
        self.finish(&self.start_moving(key))
    }

    /// Moves the slots from `first` to `last`, and waits.
    #[track_caller]
    pub fn move_slots(&self, first: usize, last: usize, to: &str) -> Json {
        self.finish(&self.post("/migrations", json!({"slots": [[first, last]], "to": to})))
    }

    /// Rebalances with the default strategy, and waits.
    #[track_caller]
    pub fn rebalance(&self) -> Json {
        self.finish(&self.post("/rebalance", json!({})))
    }

    /// A migration as it is now.
    #[track_caller]
    pub fn refresh(&self, migration: &Json) -> Json {
        self.get(&format!("/migrations/{}", migration["id"].to_string().trim_matches('"')))
    }

    /// Waits until a migration is done, cancelled or failed.
    #[track_caller]
    pub fn wait_for_end(&self, migration: &Json) -> Json {
        wait_for("the migration to end", || {
            let now = self.refresh(migration);
            ["done", "cancelled", "failed"].iter().any(|end| now["state"] == *end).then_some(now)
        })
    }

    /// Waits for a migration, which must end as `done`.
    #[track_caller]
    pub fn finish(&self, migration: &Json) -> Json {
        let ended = self.wait_for_end(migration);
        assert_eq!(ended["state"], "done", "{ended}");
        ended
    }
}

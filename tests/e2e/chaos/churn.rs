//! An operator who starts one migration after another, and bears with a control plane that is down.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    thread::{self, JoinHandle},
    time::Duration,
};

use crate::harness::*;

pub struct Churn {
    api: Api,
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
}

#[derive(Default)]
struct Shared {
    stop: AtomicBool,
    done: AtomicU64,
    /// Failed or cancelled, which is allowed if it is clean.
    given_up: AtomicU64,
}

impl Churn {
    pub fn start(api: &Api, seed: u64) -> Self {
        let shared = Arc::new(Shared::default());
        let ids: Vec<Json> = api.shards().iter().map(|shard| shard["id"].clone()).collect();
        let (own_api, own) = (api.clone(), shared.clone());
        let thread = thread::spawn(move || {
            let mut random = fastrand::Rng::with_seed(seed);
            while !own.stop.load(Relaxed) {
                let first = random.usize(..16_384);
                let slots = [[first, (first + random.usize(..4000)).min(16_383)]];
                let throttle = (random.u8(..4) == 0).then_some(1000);
                let to = random.choice(&ids).unwrap();
                let request = json!({"slots": slots, "to": to, "max_keys_per_sec": throttle});
                own.migrate(&own_api, request, random.u8(..12) == 0);
            }
        });
        Self { api: api.clone(), shared, thread: Some(thread) }
    }

    /// Waits until one more migration is done.
    #[track_caller]
    pub fn wait_for_progress(&self) {
        let (before, start) = (self.shared.done.load(Relaxed), std::time::Instant::now());
        while self.shared.done.load(Relaxed) == before {
            let latest = || self.api.request("GET", "/migrations?limit=3", Json::Null).text;
            assert!(start.elapsed() < PATIENCE, "no migration gets done: {}", latest());
            thread::sleep(Duration::from_millis(10));
        }
    }

    /// Waits for every migration to end, and says how they went.
    pub fn finish(mut self) -> String {
        self.wait_for_progress();
        self.shared.stop.store(true, Relaxed);
        self.thread.take().unwrap().join().unwrap();
        // These include any whose start was never answered.
        for migration in self.api.get("/migrations").as_array().unwrap() {
            self.api.wait_for_end(migration);
        }
        let (done, given_up) = (self.shared.done.load(Relaxed), self.shared.given_up.load(Relaxed));
        format!("{done} migrations done and {given_up} cancelled or failed")
    }
}

impl Shared {
    fn migrate(&self, api: &Api, request: Json, cancel: bool) {
        let pause = || thread::sleep(Duration::from_millis(20));
        let started = api.try_request("POST", "/migrations", request);
        let Some(started) = started.filter(|answer| answer.status == 202) else { return pause() };
        let path = format!("/migrations/{}", started.json()["id"]);
        if cancel {
            pause();
            api.try_request("POST", &format!("{path}/cancel"), json!({}));
        }
        while !self.stop.load(Relaxed) {
            let now = api.try_request("GET", &path, Json::Null).map(|answer| answer.json());
            let now = now.unwrap_or_default();
            let count = match now["state"].as_str() {
                Some("done") if now["slots_moved"] == 0 => return,
                Some("done") => &self.done,
                Some("cancelled" | "failed") => &self.given_up,
                _ => {
                    pause();
                    continue;
                }
            };
            count.fetch_add(1, Relaxed);
            return;
        }
    }
}

impl Drop for Churn {
    fn drop(&mut self) {
        self.shared.stop.store(true, Relaxed);
    }
}

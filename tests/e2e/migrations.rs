//! The queue of migrations, and what arrives on the target. These tests look at the backends
//! directly, and need no router.

mod faults;
mod values;

use crate::harness::*;

/// One shard that owns every slot, and an empty one.
pub struct Pair {
    pub stack: Stack,
    pub api: Api,
    pub source: Backend,
    pub target: Backend,
}

impl Pair {
    pub fn start(flags: &[&str]) -> Self {
        let mut stack = Stack::new();
        let api = stack.admin(1, flags);
        stack.add_shard();
        Self { source: stack.backends[0], target: stack.backends[1], stack, api }
    }

    pub fn start_moving_all(&self, max_keys_per_sec: Option<u64>) -> Json {
        self.api.post("/migrations", all_to_s2(max_keys_per_sec))
    }

    pub fn wait_for_copies(&self) {
        wait_until("the first copies", || keys_on(self.target) > 0);
    }

    /// Lifts the throttle and waits for the end.
    pub fn hurry(&self, migration: &Json) -> Json {
        self.api.request("PATCH", &path(migration, ""), json!({"max_keys_per_sec": null}));
        self.api.finish(migration)
    }
}

pub fn all_to_s2(max_keys_per_sec: Option<u64>) -> Json {
    json!({"slots": [[0, 16383]], "to": "s2", "max_keys_per_sec": max_keys_per_sec})
}

pub fn path(migration: &Json, verb: &str) -> String {
    format!("/migrations/{}{verb}", migration["id"])
}

pub fn keys_on(backend: Backend) -> i64 {
    backend.client().ok("DBSIZE").int()
}

#[test]
fn a_migration_can_be_paused_resumed_and_hurried() {
    let pair = Pair::start(&[]);
    pair.source.client().fill(3000);
    let migration = pair.start_moving_all(Some(100));
    wait_until("a hand-over", || pair.api.refresh(&migration)["slots_moved"] != 0);
    let paused = pair.api.post(&path(&migration, "/pause"), json!({}));
    assert_eq!(paused["state"], "paused");
    assert_eq!(paused["keys_moved"], keys_on(pair.target));
    assert_eq!(keys_on(pair.source) + keys_on(pair.target), 3000);

    assert_eq!(pair.api.post(&path(&migration, "/resume"), json!({}))["state"], "running");
    let done = pair.hurry(&migration);
    assert_eq!((&done["slots_moved"], &done["keys_moved"]), (&json!(16384), &json!(3000)));
    pair.target.client().assert_filled(3000);
    assert_eq!(keys_on(pair.source), 0);
    pair.api.request("POST", &path(&done, "/pause"), json!({})).assert_problem(409, "has ended");
}

#[test]
fn cancelling_drops_the_half_made_copies() {
    let pair = Pair::start(&[]);
    pair.source.client().pipeline((0..5000).map(|n| format!("SET {{one}}{n} {n}")));
    let slot = slot_of("one");
    let order = json!({"slots": [[slot, slot]], "to": "s2", "max_keys_per_sec": 20});
    let migration = pair.api.post("/migrations", order);
    pair.wait_for_copies();
    pair.api.request("DELETE", "/shards/s2", Json::Null).assert_problem(409, "involves");
    assert_eq!(pair.api.post(&path(&migration, "/cancel"), json!({}))["state"], "cancelled");
    assert_eq!((keys_on(pair.source), keys_on(pair.target)), (5000, 0));
    assert_eq!(pair.api.owner("one"), "s1");
}

#[test]
fn migrations_of_the_same_slots_queue_and_others_run_beside_them() {
    let mut stack = Stack::new();
    let api = stack.admin(4, &[]);
    let keys = (0..8000).map(|n| format!("key:{n}")).filter(|key| slot_of(key) < 4096);
    let count = stack.backends[0].client().pipeline(keys.map(|key| format!("SET {key} 1"))).len();
    let order = |to: &str, rate| json!({"slots": [[0, 4095]], "to": to, "max_keys_per_sec": rate});
    let slow = api.post("/migrations", order("s2", Some(1)));
    let behind = api.post("/migrations", order("s1", None));
    assert_eq!((&slow["state"], &behind["state"]), (&json!("running"), &json!("queued")));
    api.move_slots(16000, 16383, "s3");

    let page = api.request("GET", "/migrations?limit=2", Json::Null);
    assert_eq!([&page.json()[0]["id"], &page.json()[1]["id"]], [3, 2]);
    assert!(page.header("link").contains("before=2"));
    assert_eq!(api.get("/migrations?before=2")[0]["state"], "running");

    api.patch(&path(&slow, ""), json!({"max_keys_per_sec": null}));
    assert_eq!(api.finish(&behind)["keys_moved"], count);
    assert_eq!((keys_on(stack.backends[0]), keys_on(stack.backends[1])), (count as i64, 0));
}

#[test]
fn a_bad_order_is_refused_and_changes_nothing() {
    let pair = Pair::start(&[]);
    let before = pair.api.get("/topology")["epoch"].clone();
    for (order, status, cause) in [
        (json!({"slots": [[5, 1]], "to": "s2"}), 422, "slots"),
        (json!({"slots": [[0, 16384]], "to": "s2"}), 422, "16384"),
        (json!({"slots": [], "to": "s2"}), 422, "empty"),
        (json!({"slots": [[0, 1]], "to": "s9"}), 404, "no shard s9"),
        (json!({"slots": [[0, 1]], "to": "s2", "max_keys_per_sec": 0}), 422, "max_keys_per_sec"),
    ] {
        pair.api.request("POST", "/migrations", order).assert_problem(status, cause);
    }
    assert_eq!(pair.api.get("/migrations"), json!([]));
    assert_eq!(
        pair.api.post("/migrations", json!({"slots": [[0, 1]], "to": "s1"}))["state"],
        "done"
    );
    assert_eq!(pair.api.get("/topology")["epoch"], before);
}

#[test]
fn a_drained_shard_leaves_with_no_record_and_its_functions_live_on() {
    let mut stack = Stack::new();
    let old = stack.redis(&[]);
    let library = "#!lua name=lib\nredis.register_function('answer', function() return 42 end)";
    old.client().ok(cmd!["FUNCTION", "LOAD", library]);
    stack.backends.push(old);
    let api = stack.admin(0, &[]);
    stack.add_shard();
    assert_eq!(stack.backends[1].client().call("FCALL answer 0"), 42);
    api.request("DELETE", "/shards/s1", Json::Null).assert_problem(409, "drain it first");
    api.move_slots(0, 16383, "s2");
    api.delete("/shards/s1");
    old.client().call("FCALL_RO __slotwise 0").assert_error("not found");

    let new = stack.backends[1];
    stack.restart(new.port);
    wait_until("the function to be put back", || new.client().call("FCALL answer 0") == 42);
}

#[test]
fn a_database_is_pinned_only_while_empty_and_then_moves_as_one_slot() {
    let pair = Pair::start(&["--pin-db", "2"]);
    let pin = |method, db| pair.api.request(method, &format!("/databases/{db}/pin"), Json::Null);
    pin("PUT", 0).assert_problem(422, "database 0");
    pin("PUT", 16).assert_problem(404, "no database 16");
    assert_eq!(pin("DELETE", 2).json()["slot"], Json::Null);
    let slot = pin("PUT", 3).json()["slot"].as_u64().unwrap() as usize;

    let (mut source, mut target) = (pair.source.client(), pair.target.client());
    source.ok("SELECT 3");
    source.fill(100);
    pin("DELETE", 3).assert_problem(409, "holds 100 keys");
    pair.api.move_slots(slot, slot, "s2");
    target.ok("SELECT 3");
    target.assert_filled(100);
    assert_eq!(source.ok("DBSIZE"), 0);
    assert_eq!(pair.api.get("/databases")[3]["shard"], "s2");
}

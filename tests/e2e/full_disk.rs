//! A disk that takes no more. A limit of zero on the size of files stands in for it.
#![cfg(target_os = "linux")]

use rustix::process::{Pid, Resource, Rlimit, prlimit};

use crate::harness::*;

const KEYS: usize = 3000;

/// Starts the process again, so that a failed write is an error rather than a signal, and so that
/// its log is written by another process.
fn prepare(stack: &mut Stack, port: u16) {
    let wrapper = ["bash", "-c", "trap '' XFSZ; exec \"$@\" 2> >(exec cat)", "-"];
    stack.process(port).words.splice(..0, wrapper.map(String::from));
    stack.restart(port);
}

fn set_full(stack: &mut Stack, port: u16, full: bool) {
    let pid = Pid::from_raw(stack.process(port).id() as i32);
    prlimit(pid, Resource::Fsize, Rlimit { current: full.then_some(0), maximum: None }).unwrap();
}

#[test]
fn a_control_plane_refuses_changes_and_finishes_its_migration_later() {
    let mut stack = Stack::new();
    let (router, api) = (stack.serve(2, &[]), stack.api());
    prepare(&mut stack, router.port);
    router.client().fill(KEYS);
    let request = json!({"slots": [[0, 8191]], "to": "s2", "max_keys_per_sec": 100});
    let migration = api.post("/migrations", request);
    wait_until("some slots to move", || api.refresh(&migration)["slots_moved"] != 0);

    set_full(&mut stack, router.port, true);
    let refusal = api.request("PATCH", "/shards/s1", json!({"weight": 2}));
    assert!(refusal.status >= 500 && refusal.text.contains("disk"), "{refusal:?}");
    wait_until("the migration to tell", || api.refresh(&migration)["error"].is_string());
    assert_eq!(api.shards()[0]["weight"], 1);
    // A wave that was in hand-over stays held, so this key is in a slot that does not move.
    assert_eq!(router.client().pipeline(["INCR foo", "DEL foo"]), [1, 1]);

    set_full(&mut stack, router.port, false);
    api.patch(&format!("/migrations/{}", migration["id"]), json!({"max_keys_per_sec": null}));
    api.finish(&migration);
    stack.restart(router.port);
    router.client().assert_filled(KEYS);
    assert_eq!(stack.backends[1].client().call("DBSIZE"), KEYS as i64);
}

#[test]
fn a_router_that_cannot_save_its_map_says_so_and_serves() {
    let mut stack = Stack::new();
    let api = stack.admin(2, &[]);
    let router = stack.router(&[]);
    prepare(&mut stack, router.port);
    router.client().fill(KEYS);
    let file = stack.data_dir(router.port).join("map.json");
    let saved_epoch = || {
        let saved: Json = serde_json::from_slice(&std::fs::read(&file).ok()?).unwrap();
        saved["map"]["epoch"].as_u64()
    };
    wait_for("the map to be saved", saved_epoch);

    set_full(&mut stack, router.port, true);
    api.move_slots(0, 8191, "s2");
    router.client().assert_filled(KEYS);
    wait_until("a warning", || stack.process(router.port).log().contains("File too large"));
    let epoch = api.get("/topology")["epoch"].as_u64();
    assert!(saved_epoch().is_some() && saved_epoch() < epoch);

    set_full(&mut stack, router.port, false);
    wait_until("the map to be saved again", || saved_epoch() >= epoch);
}

//! Check and repair, backups, and control planes that are not the cluster's authority.

use std::{fs, path::Path, process::Command};

use crate::{
    harness::*,
    migrations::{Pair, keys_on},
};

/// Downloads a backup as `directory`'s SQLite file.
fn back_up(api: &Api, directory: &Path) {
    fs::create_dir_all(directory).unwrap();
    let mut backup = Command::new(slotwise());
    backup.args(["backup", "--admin", &api.url()]).arg(directory.join("slotwise.db"));
    assert!(backup.output().unwrap().status.success());
}

/// Starts a control plane that is not expected to become ready, and gives its API.
fn start_unready(stack: &mut Stack, directory: &Path) -> Api {
    let port = stack.port();
    let (directory, http) = (directory.display().to_string(), format!("127.0.0.1:{port}"));
    stack.start(port, &[&slotwise(), "admin", "--data-dir", &directory, "--http", &http]);
    Api { port, token: None }
}

fn wait_for_saved_map(stack: &Stack, router: Router) -> String {
    let (path, epoch) = (
        stack.data_dir(router.port).join("map.json"),
        stack.api().get("/topology")["epoch"].clone(),
    );
    wait_until("the router to save its map", || {
        fs::read(&path).is_ok_and(|saved| {
            serde_json::from_slice::<Json>(&saved).unwrap()["map"]["epoch"] == epoch
        })
    });
    path.display().to_string()
}

#[test]
fn strays_stop_a_migration_and_are_deleted_only_on_request() {
    let pair = Pair::start(&[]);
    let api = &pair.api;
    pair.source.client().fill(100);
    assert_eq!(api.get("/check")["ok"], true);
    pair.target.client().pipeline(["SELECT 4", "SET stray 1"]);
    let failed = api.wait_for_end(&pair.start_moving_all(None));
    assert!(
        failed["state"] == "failed" && failed["error"].to_string().contains("stray"),
        "{failed}"
    );

    let (report, slot) = (api.get("/check"), slot_of("stray"));
    let strays = json!([{"shard": "s2", "db": 4, "keys": 1, "slots": [[slot, slot]], "examples": ["stray"]}]);
    assert_eq!((&report["ok"], &report["stray_keys"]), (&json!(false), &strays));
    let repair = |body| api.request("POST", "/check/repair", body);
    assert_eq!(repair(json!({})).json()["stray_keys"], strays);
    repair(json!({"confirm": true})).assert_problem(422, "epoch");
    repair(json!({"confirm": true, "epoch": 0})).assert_problem(409, "check again");
    assert_eq!(api.get("/check")["stray_keys"], strays);

    assert_eq!(
        repair(json!({"confirm": true, "epoch": report["epoch"]})).json()["stray_keys"],
        strays
    );
    assert_eq!(keys_on(pair.source), 100);
    let migration = pair.start_moving_all(Some(10));
    pair.wait_for_copies();
    assert_eq!(api.get("/check")["stray_keys"], json!([]));
    pair.hurry(&migration);
}

#[test]
fn the_check_names_a_dead_backend_and_a_router_that_is_behind() {
    let mut stack = Stack::new();
    let api = stack.admin(2, &[]);
    let router = stack.router(&[]);
    stack.kill(router.port);
    stack.kill(stack.backends[1].port);
    api.patch("/shards/s1", json!({"weight": 2}));
    let problems = api.get("/check")["problems"].to_string();
    assert!(
        problems.contains("shard s2") && problems.contains(&format!(":{} on", router.port)),
        "{problems}"
    );
}

#[test]
fn a_lost_sqlite_file_is_rebuilt_from_an_old_saved_map_and_the_records() {
    let mut stack = Stack::new();
    let api = stack.admin(2, &["--pin-db", "3"]);
    let router = stack.router(&[]);
    router.client().fill(1000);
    let old_map =
        stack.write("old-map.json", fs::read(wait_for_saved_map(&stack, router)).unwrap());
    api.move_slots(100, 2000, "s2");
    let slots =
        |api: &Api| api.shards().iter().map(|shard| shard["slots"].clone()).collect::<Vec<_>>();
    let before = slots(&api);

    stack.kill(api.port);
    fs::remove_dir_all(stack.data_dir(api.port)).unwrap();
    let (code, said) = run(&stack.process(api.port).words);
    assert!(code != 0 && said.contains("--recover-from"), "{said}");
    stack.process(api.port).words.push(format!("--recover-from={old_map}"));
    stack.restart(api.port);
    assert_eq!(slots(&api), before);
    assert!(api.get("/databases")[3]["slot"].is_u64());

    // The flag is still there at the next start, and must not turn the map back.
    api.move_slots(0, 16383, "s1");
    stack.restart(api.port);
    assert_eq!(slots(&api)[0], json!([[0, 16383]]));
    router.client().assert_filled(1000);
}

#[test]
fn an_old_backup_refuses_to_act_until_it_is_given_a_newer_map() {
    let mut stack = Stack::new();
    let api = stack.admin(2, &[]);
    let router = stack.router(&[]);
    router.client().fill(1000);
    // The backup says that s2 may hold copies to delete. By the end they are its own keys.
    let order = json!({"slots": [[0, 8191]], "to": "s2", "max_keys_per_sec": 5});
    let migration = api.post("/migrations", order);
    wait_until("a hand-over", || api.refresh(&migration)["slots_moved"] != 0);
    let restored = stack.dir().join("restored");
    back_up(&api, &restored);
    api.patch("/migrations/1", json!({"max_keys_per_sec": null}));
    api.finish(&migration);
    let saved_map = wait_for_saved_map(&stack, router);
    stack.kill(api.port);

    let stale = start_unready(&mut stack, &restored);
    stale.request("POST", "/rebalance", json!({})).assert_problem(503, "--recover-from");
    assert!(!stale.is_ready());
    stack.process(stale.port).words.push(format!("--recover-from={saved_map}"));
    stack.restart(stale.port);
    assert_eq!(stale.shards()[1]["slots"], json!([[0, 16383]]));
    assert_eq!(stale.refresh(&migration)["state"], "cancelled");
    router.client().assert_filled(1000);
}

#[test]
fn a_backup_holds_no_password_and_the_flags_give_it_back() {
    let mut stack = Stack::new();
    let backend = stack.redis(&["--requirepass", "hunter2"]);
    let api = stack.admin(0, &["--backend", &format!("redis://:hunter2@{}", backend.address())]);
    api.patch("/shards/s1", json!({"weight": 7}));
    let (restored, directory) = (stack.dir().join("restored"), stack.data_dir(api.port));
    back_up(&api, &restored);
    assert!(
        !String::from_utf8_lossy(&fs::read(restored.join("slotwise.db")).unwrap())
            .contains("hunter2")
    );
    stack.kill(api.port);
    fs::remove_dir_all(&directory).unwrap();
    fs::rename(restored, directory).unwrap();
    stack.restart(api.port);
    assert_eq!((&api.shards()[0]["weight"], &api.get("/check")["ok"]), (&json!(7), &json!(true)));
}

#[test]
fn a_second_control_plane_gets_neither_the_directory_nor_the_backends() {
    let mut stack = Stack::new();
    let api = stack.admin(2, &[]);
    let (port, directory) = (stack.port(), stack.data_dir(api.port).display().to_string());
    let http = format!("--http=127.0.0.1:{port}");
    let (code, said) = run(&[&slotwise(), "admin", "--data-dir", &directory, &http]);
    assert!(code != 0 && said.contains("another control plane"), "{said}");
    let (code, said) =
        run(&[&slotwise(), "admin", "--backend", &stack.backends[0].address(), &http]);
    assert!(code != 0 && said.contains("another Slotwise cluster"), "{said}");

    let copy = stack.dir().join("copy");
    back_up(&api, &copy);
    let rival = start_unready(&mut stack, &copy);
    rival.request("POST", "/rebalance", json!({})).assert_problem(503, "another control plane");
    api.move_slots(0, 99, "s2");
}

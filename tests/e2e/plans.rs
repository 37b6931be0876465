//! Plans, rebalances by every strategy, comparisons and simulations.

use crate::harness::*;

fn column(plan: &Json, side: &str, figure: &str) -> Vec<u64> {
    let shards = plan["shards"].as_array().unwrap();
    shards.iter().map(|shard| shard[side][figure].as_u64().unwrap()).collect()
}

fn slot_counts(api: &Api) -> Vec<u64> {
    api.shards().iter().map(|shard| shard["slot_count"].as_u64().unwrap()).collect()
}

fn key_counts(stack: &Stack) -> Vec<u64> {
    stack.backends.iter().map(|backend| backend.client().call("DBSIZE").int() as u64).collect()
}

fn warnings(plan: &Json, kind: &str) -> Vec<String> {
    let of_kind = plan["warnings"].as_array().unwrap().iter().filter(|one| one["kind"] == kind);
    of_kind.map(|one| one["message"].as_str().unwrap().into()).collect()
}

#[test]
fn every_hashing_strategy_ends_where_its_plan_said() {
    let mut stack = Stack::new();
    let (mut client, api) = (stack.serve(2, &[]).client(), stack.api());
    client.fill(2000);
    stack.add_shard();
    for strategy in ["balanced", "ring", "bounded", "jump", "rendezvous", "maglev", "modulo"] {
        let mut request = json!({"strategy": strategy, "vnodes": 4, "epsilon": 0.01});
        let before = slot_counts(&api);
        let plan = api.post("/plans", request.clone());
        assert_eq!(slot_counts(&api), before, "planning changed the map");
        assert_eq!(column(&plan, "before", "slots"), before);
        assert_ne!(plan["slots_to_move"], 0, "{strategy}");

        let ended = api.finish(&api.post("/rebalance", request.clone()));
        assert_eq!(ended["slots_moved"], plan["slots_to_move"], "{strategy}");
        assert_eq!(slot_counts(&api), column(&plan, "after", "slots"), "{strategy}");
        client.assert_filled(2000);
        assert_eq!(key_counts(&stack).iter().sum::<u64>(), 2000, "{strategy} left copies");

        request["epoch"] = api.get("/topology")["epoch"].clone();
        let again = api.post("/rebalance", request);
        assert_eq!((&again["state"], &again["slots_total"]), (&json!("done"), &json!(0)));
    }
}

#[test]
fn a_plan_counts_the_real_keys_and_memory_evens_them_out() {
    let mut stack = Stack::new();
    let (mut client, api) = (stack.serve(2, &[]).client(), stack.api());
    let value = "v".repeat(1000);
    let on_first = (0..).map(|n| format!("k{n}")).filter(|key| slot_of(key) < 8192).take(3000);
    client.pipeline(on_first.map(|key| format!("SET {key} {value}")));

    wait_until("the sample to cover every key", || {
        let slots = api.get("/load/slots");
        slots["keys"].as_array().unwrap().iter().filter_map(Json::as_u64).sum::<u64>() == 3000
    });
    let plan = api.post("/plans", json!({"strategy": "memory"}));
    assert_eq!(column(&plan, "before", "keys"), [3000, 0]);
    assert!((3_000_000..3_600_000).contains(&column(&plan, "before", "bytes")[0]), "{plan}");
    api.finish(&api.post("/rebalance", json!({"strategy": "memory", "epoch": plan["epoch"]})));
    let keys = key_counts(&stack);
    assert!(keys.iter().all(|keys| (1350..1650).contains(keys)), "{keys:?}");
}

#[test]
fn a_plan_warns_of_big_keys_and_tight_memory() {
    let mut stack = Stack::new();
    let (mut client, api) = (stack.serve(1, &[]).client(), stack.api());
    client.ok("SETRANGE whale 9000000 x");
    let small = stack.redis(&["--maxmemory", "10mb"]);
    api.add_shard(small);
    let plan = wait_for("both warnings", || {
        let plan = api.post("/plans", json!({"drain": ["s1"]}));
        ["big_key", "tight_memory"]
            .iter()
            .all(|kind| !warnings(&plan, kind).is_empty())
            .then_some(plan)
    });
    assert!(warnings(&plan, "big_key")[0].starts_with("key whale in slot"), "{plan}");
    assert!(warnings(&plan, "tight_memory")[0].starts_with("shard s2"), "{plan}");
}

#[test]
fn a_request_that_cannot_be_met_says_why_and_changes_nothing() {
    let mut stack = Stack::new();
    let api = stack.admin(2, &[]);
    let old = api.post("/plans", json!({}))["epoch"].clone();
    stack.add_shard();
    for (body, status, part) in [
        (json!({"strategy": "best"}), 422, "`rendezvous`"),
        (json!({"drain": ["s9"]}), 404, "no shard s9"),
        (json!({"drain": ["s1", "s2", "s3"]}), 409, "keep at least one"),
        (json!({"strategy": "ring", "vnodes": 0}), 422, "1 to 10000"),
        (json!({"max_keys_per_sec": 0}), 422, "max_keys_per_sec"),
        (json!({"strategy": "load"}), 409, "no requests have been measured"),
        (json!({"epoch": old}), 409, "make a new plan"),
    ] {
        api.request("POST", "/rebalance", body).assert_problem(status, part);
    }
    assert_eq!(slot_counts(&api), [8192, 8192, 0]);
    assert_eq!(api.get("/migrations"), json!([]));
}

#[test]
fn a_rebalance_is_refused_while_a_migration_is_unfinished() {
    let mut stack = Stack::new();
    let (mut client, api) = (stack.serve(1, &[]).client(), stack.api());
    client.fill(1000);
    stack.add_shard();
    api.move_slots(0, 0, "s2");
    let slow = api.post("/rebalance", json!({"max_keys_per_sec": 1}));
    api.request("POST", "/rebalance", json!({})).assert_problem(409, "cancel it");
    assert_eq!(warnings(&api.post("/plans", json!({})), "migration_running").len(), 1);
    let unfinished = api.get("/migrations?unfinished=true");
    assert_eq!((unfinished.as_array().unwrap().len(), &unfinished[0]["id"]), (1, &slow["id"]));
}

#[test]
fn simulations_and_comparisons_agree_with_theory() {
    let mut stack = Stack::new();
    let api = stack.admin(3, &[]);
    let report = api.post("/simulations", json!({"strategies": ["modulo", "jump"], "sweep": []}));
    let moved =
        [0, 1].map(|at| (100.0 * report["strategies"][at]["moved"].as_f64().unwrap()).round());
    assert!((74.0..=76.0).contains(&moved[0]) && (24.0..=26.0).contains(&moved[1]), "{report}");
    let huge = json!({"shards": [{"id": "a", "weight": 1000}], "vnodes": 10000});
    api.request("POST", "/simulations", huge).assert_problem(422, "slotwise simulate");

    stack.add_shard();
    let comparison = api.post("/comparisons", json!({}));
    let [balanced, load] = [0, 7].map(|at| &comparison["strategies"][at]);
    assert_eq!(balanced["outcome"]["slots_to_move"], 4096);
    assert_eq!(balanced["outcome"]["after"]["slots"]["max_over_mean"], 1.0);
    assert!(load["error"].as_str().unwrap().contains("no requests"), "{load}");
}

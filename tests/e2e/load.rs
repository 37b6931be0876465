//! Measuring load, alerts about it, and rebalancing by it.

use std::time::{Duration, Instant};

use crate::harness::*;

fn reads(keys: impl IntoIterator<Item = String>) -> Vec<String> {
    keys.into_iter().map(|key| format!("GET {key}")).collect()
}

/// Reads of 400 keys that all lie in the lowest quarter of the slots.
fn lopsided() -> Vec<String> {
    reads((0..).map(|n| format!("key:{n}")).filter(|key| slot_of(key) < 4096).take(400))
}

fn alert(api: &Api, kind: &str) -> Option<Json> {
    api.get("/alerts").as_array().unwrap().iter().find(|alert| alert["kind"] == kind).cloned()
}

fn events(api: &Api, kind: &str) -> Vec<String> {
    let page = api.get("/events");
    let of_kind = page["events"].as_array().unwrap().iter().filter(|event| event["kind"] == kind);
    of_kind.map(|event| event["text"].as_str().unwrap().into()).collect()
}

/// The part of `commands` that each backend serves, by its own count.
fn shares(stack: &Stack, client: &mut Client, commands: &[String]) -> Vec<f64> {
    let misses = || -> Vec<f64> {
        let read = |backend: &Backend| backend.client().info("keyspace_misses").parse().unwrap();
        stack.backends.iter().map(read).collect()
    };
    let before = misses();
    client.pipeline(commands.to_vec());
    misses().iter().zip(before).map(|(now, then)| (now - then) / commands.len() as f64).collect()
}

#[test]
fn a_key_with_a_twentieth_of_the_traffic_of_two_routers_is_named_and_charted() {
    let mut stack = Stack::new();
    let api = stack.admin(2, &[]);
    let mut clients = [stack.router(&[]).client(), stack.router(&[]).client()];
    let (hot, mut cold) = (b"<hot>\xff", 0..);
    let slot = slot_of(hot);
    let mut send = || {
        for client in &mut clients {
            let read = |n: u32| {
                if n.is_multiple_of(20) { cmd!["GET", hot] } else { cmd!["GET", n.to_string()] }
            };
            client.pipeline(cold.by_ref().take(400).map(read));
        }
    };
    let first = wait_for("the hot key to lead", || {
        send();
        Some(api.get("/hot-keys")[0].clone()).filter(|first| first["key"] == r"<hot>\xff")
    });
    assert_eq!((&first["slot"], &first["shard"]), (&json!(slot), &json!(api.owner(hot))));

    wait_until("the heat map to show its slot", || {
        send();
        let heat = api.get("/load/heatmap?bands=1");
        heat["columns"].as_array().unwrap().last().is_some_and(|last| last["slots"][0] == slot)
    });
    let rates = api.get("/load/slots")["requests_per_sec"].clone();
    let all: f64 = rates.as_array().unwrap().iter().map(|rate| rate.as_f64().unwrap()).sum();
    assert!((0.045..0.055).contains(&(rates[slot].as_f64().unwrap() / all)));
    wait_until("both routers' load", || api.get("/load")["routers"].as_array().unwrap().len() == 2);
    let history = api.get("/load/history");
    let busy = |point: &Json| point["latency_p99_us"].is_f64() && point["hit_ratio"] == 0.0;
    assert!(history.as_array().unwrap().iter().any(busy), "{history}");
}

#[test]
fn a_hotspot_on_two_shards_is_raised_and_a_rebalance_by_load_clears_it() {
    let mut stack = Stack::new();
    let (mut client, api, commands) = (stack.serve(2, &[]).client(), stack.api(), lopsided());
    let hotspot = wait_for("a hotspot and an imbalance", || {
        client.pipeline(commands.clone());
        alert(&api, "imbalance").and(alert(&api, "hotspot"))
    });
    assert_eq!(hotspot["subject"], "s1");
    assert_eq!(api.metric(r#"slotwise_alerts{kind="hotspot""#), 1.0);

    api.finish(&api.post("/rebalance", json!({"strategy": "load"})));
    let shares = shares(&stack, &mut client, &commands);
    assert!(shares.iter().all(|share| (0.45..0.55).contains(share)), "{shares:?}");
    wait_until("the alerts to clear", || {
        client.pipeline(commands.clone());
        api.get("/alerts") == json!([])
    });
    assert!(events(&api, "alert_cleared").iter().any(|text| text.contains("shard s1 serves")));
}

#[test]
fn a_rebalance_under_way_raises_no_alert_until_it_is_paused() {
    let mut stack = Stack::new();
    let (mut client, api) = (stack.serve(1, &[]).client(), stack.api());
    client.fill(1000);
    stack.add_shard();
    let slow = api.post("/rebalance", json!({"max_keys_per_sec": 1}));
    wait_until("the new shard to have slots", || api.refresh(&slow)["slots_moved"] != 0);
    let (commands, until) = (lopsided(), Instant::now() + Duration::from_secs(9));
    wait_until("an alert's delay to pass", || {
        client.pipeline(commands.clone());
        assert_eq!(alert(&api, "imbalance"), None);
        Instant::now() > until
    });
    api.post(&format!("/migrations/{}/pause", slow["id"]), json!({}));
    wait_for("the alert", || {
        client.pipeline(commands.clone());
        alert(&api, "imbalance")
    });
}

#[test]
fn load_says_so_when_one_slot_makes_evenness_impossible() {
    let mut stack = Stack::new();
    let mut client = stack.serve(2, &[]).client();
    client.pipeline(reads((0..1000).map(|n| format!("{{foo}}{n}"))));
    let api = stack.api();
    wait_until("the load to be reported", || api.get("/hot-keys") != json!([]));
    let warning = &api.post("/plans", json!({"strategy": "load"}))["warnings"][0];
    assert!(
        warning["message"].as_str().unwrap().contains("slot 12182 alone has 100%"),
        "{warning}"
    );
}

#[test]
fn automatic_rebalancing_acts_once_on_a_steady_load() {
    let mut stack = Stack::new();
    let (mut client, api, commands) = (stack.serve(3, &[]).client(), stack.api(), lopsided());
    assert_eq!(api.get("/settings")["auto_rebalance"]["enabled"], false);
    let eager =
        json!({"enabled": true, "after_secs": 1, "cooldown_secs": 1, "max_keys_per_sec": 777});
    api.patch("/settings", json!({"auto_rebalance": eager, "alerts": {"min_requests_per_sec": 1}}));
    wait_until("an automatic rebalance", || {
        client.pipeline(commands.clone());
        api.get("/migrations")[0]["state"] == "done"
    });
    let shares = shares(&stack, &mut client, &commands);
    assert!(shares.iter().all(|share| (0.3..0.37).contains(share)), "{shares:?}");

    // Time for several more rounds.
    let until = Instant::now() + Duration::from_secs(6);
    wait_until("time to pass", || {
        client.pipeline(commands.clone());
        Instant::now() > until
    });
    let migrations = api.get("/migrations");
    assert_eq!(migrations.as_array().unwrap().len(), 1, "{migrations}");
    assert_eq!(migrations[0]["max_keys_per_sec"], 777);
}

#[test]
fn a_dead_shard_or_silent_router_raises_an_alert_that_clears_by_itself() {
    let mut stack = Stack::new();
    let api = stack.admin(2, &[]);
    let (router, backend) = (stack.router(&[]), stack.backends[1]);
    stack.kill(backend.port);
    stack.process(router.port).freeze();
    let down = wait_for("shard_down", || alert(&api, "shard_down"));
    assert_eq!((&down["subject"], &down["severity"]), (&json!("s2"), &json!("critical")));
    wait_for("router_down", || alert(&api, "router_down"));
    assert_eq!(api.metric(r#"slotwise_shard_up{shard="s2"}"#), 0.0);

    stack.restart(backend.port);
    stack.process(router.port).thaw();
    wait_until("the alerts to clear", || api.get("/alerts") == json!([]));
    assert!(events(&api, "alert_raised").iter().any(|text| text.contains("shard s2")));
}

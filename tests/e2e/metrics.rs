//! The Prometheus metrics, and the example rules that read them.

use crate::harness::*;

const RULES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/alerts.yml");

/// `make test` installs it.
fn promtool() -> &'static str {
    concat!(env!("CARGO_MANIFEST_DIR"), "/target/tools/bin/promtool")
}

#[test]
fn metrics_are_clean_and_have_every_series_that_the_example_rules_read() {
    let mut stack = Stack::new();
    let (mut client, api) = (stack.serve(2, &[]).client(), stack.api());
    client.fill(100);
    assert!(client.call("INCR key:1").is_error());
    stack.backends[0].client().ok("CONFIG SET maxmemory 1gb");
    let moved = api.move_slots(0, 8191, "s2");
    assert_eq!(api.metric("slotwise_migration_slots_total"), 8192.0);
    assert_eq!(api.metric("slotwise_migration_keys_total"), moved["keys_moved"]);
    assert_eq!(api.metric(r#"slotwise_shard_slots{shard="s2"}"#), 16384.0);

    let rules = std::fs::read_to_string(RULES).unwrap();
    let words = rules.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    // Replicas and alerts have series only while there are some.
    let always = |word: &&str| !word.starts_with("slotwise_replica") && *word != "slotwise_alerts";
    for name in words.filter(|word| word.starts_with("slotwise_")).filter(always) {
        wait_until(name, || {
            api.page("/metrics")
                .text
                .lines()
                .any(|line| line.split(['{', ' ']).next() == Some(name))
        });
    }
    let page = stack.write("metrics.txt", api.page("/metrics").text);
    let check = run(&["sh", "-c", r#""$0" check metrics < "$1""#, promtool(), &page]);
    assert_eq!(check, (0, String::new()));
    let (code, output) = run(&[promtool(), "check", "rules", RULES]);
    assert_eq!(code, 0, "{output}");
}

//! `slotwise simulate`, and the key lists that it reads.

use crate::harness::*;

fn simulate(arguments: &str) -> (i32, String) {
    run(&["sh", "-c", &format!("'{}' simulate --sweep 16 {arguments}", slotwise())])
}

#[track_caller]
fn report(arguments: &str) -> Json {
    let (code, output) = simulate(&format!("--json {arguments}"));
    assert_eq!(code, 0, "{output}");
    serde_json::from_str(&output).unwrap()
}

#[test]
fn from_three_shards_to_four_modulo_moves_three_times_too_much() {
    let report = report("--strategy modulo,balanced");
    let moved = |at: usize| report["strategies"][at]["moved"].as_f64().unwrap();
    assert!((moved(0) - 0.75).abs() < 0.01 && (moved(1) - 0.25).abs() < 0.01, "{report}");
    assert_eq!(report["least_moved"], 0.25);
}

#[test]
fn a_removal_shows_where_the_keys_go() {
    let (code, text) = simulate("--shards a,b=3,c --remove a --strategy balanced --zipf");
    assert_eq!(code, 0, "{text}");
    assert!(text.starts_with("Removing a from 3 shards, with 100,000 keys."), "{text}");
    assert!(text.contains("20.0%") && text.contains("b 75.") && text.contains("VIRTUAL"), "{text}");
}

#[test]
fn a_key_list_means_the_same_however_it_was_saved() {
    let stack = Stack::new();
    let plain: String = (0..50).map(|n| format!("größe:{n}\n")).collect();
    let of =
        |bytes: &[u8]| report(&format!("--strategy ring --key-file {}", stack.write("k", bytes)));
    let wanted = of(plain.as_bytes());
    assert_eq!(wanted["keys"], 50);
    let windows = format!("\u{feff}{}\r\n", plain.replace('\n', " \r\n"));
    assert_eq!(of(windows.as_bytes()), wanted);
    assert_eq!(of(&windows.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()), wanted);
    assert_eq!(of(plain.repeat(2).as_bytes()), wanted);
}

#[test]
fn bad_input_names_its_cause() {
    let stack = Stack::new();
    let (binary, empty) = (stack.write("binary", b"a\nb\xff\n"), stack.write("empty", "\n"));
    assert_eq!(report(&format!("--strategy ring --raw-keys --key-file - < {binary}"))["keys"], 2);
    for (arguments, part) in [
        (format!("--key-file {binary}"), "line 2"),
        (format!("--key-file {empty}"), "holds no keys"),
        ("--remove s9".into(), "s9"),
        ("--shards 0".into(), "1 to 1024"),
        ("--shards 1 --remove s1".into(), "shard"),
        ("--reweight s1".into(), "s1=2"),
        ("--vnodes 0".into(), "0"),
        ("--zipf nan".into(), "0 to 10"),
        ("--strategy rng".into(), "ring"),
    ] {
        let (code, output) = simulate(&arguments);
        assert!((1..=2).contains(&code) && output.contains(part), "{arguments}: {output}");
    }
}

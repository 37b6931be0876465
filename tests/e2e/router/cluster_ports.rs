//! The Redis Cluster protocol, on one port for each shard.

use super::*;

#[test]
fn a_port_serves_its_shard_and_redirects_the_rest() {
    let (_stack, router, mut proxy) = three_shards(&[]);
    let (mut first, port) = (router.cluster_client(0), router.first_cluster_port);
    proxy.ok("MSET a 1 b 2");
    assert!(first.call("GET b") == "2" && first.call("DBSIZE") == 1 && first.scan("") == ["b"]);
    assert_eq!(first.call("GET a").error(), format!("MOVED 15495 127.0.0.1:{}", port + 2));
    first.call("MGET b f").assert_error("CROSSSLOT");
    first.call("SELECT 1").assert_error("cluster mode");
    transaction(&mut first, &["SET b 3", "SET a 3"]).assert_error("EXECABORT");
    let replies = first.pipeline(["ASKING", "GET a", "GET a"]);
    assert!(replies[1] == "1" && replies[2].is_error());
    proxy.call("CLUSTER SLOTS").assert_error("cluster support disabled");
}

#[test]
fn the_topology_is_whole_and_follows_a_move() {
    let (mut stack, router, _) = three_shards(&["--announce=cache.test"]);
    let new = stack.add_shard();
    stack.api().move_slots(100, 199, &new);
    let mut client = router.cluster_client(3);
    let (id, slots) = (client.ok("CLUSTER MYID"), client.ok("CLUSTER SLOTS"));
    let ends: Vec<_> = slots.items().iter().map(|range| (range[0].int(), range[1].int())).collect();
    assert_eq!(ends, [(0, 99), (100, 199), (200, 5460), (5461, 10922), (10923, 16383)]);
    assert!(slots[1][2][0] == "cache.test" && slots[1][2][2] == id);
    assert_eq!(*client.ok("CLUSTER SHARDS")[3].field("slots"), [100, 199]);
    let nodes = client.ok("CLUSTER NODES").text();
    let own = nodes.lines().find(|line| line.contains("myself")).unwrap();
    assert!(own.starts_with(&id.text()) && own.ends_with(" 100-199"), "{own}");
}

#[test]
fn ask_comes_between_hand_over_and_publication() {
    let (mut stack, router, mut proxy) = three_shards(&[]);
    proxy.fill(20_000);
    let key = (0..).map(|number| format!("key:{number}")).find(|key| slot_of(key) < 3).unwrap();
    let (get, new) = (format!("GET {key}"), stack.add_shard());
    let (mut source, mut library) = (router.cluster_client(0), router.cluster_client(0));
    library.ok("CLIENT SETINFO LIB-NAME mine");
    let (api, target) = (stack.api(), format!("127.0.0.1:{}", router.first_cluster_port + 3));
    let order = json!({"slots": [[0, 5460]], "to": new, "max_keys_per_sec": 200});
    let migration = api.post("/migrations", order);
    let redirect =
        wait_for("a redirect", || Some(source.pipeline([&get]).remove(0)).filter(Value::is_error));
    assert_eq!(redirect.error(), format!("ASK {} {target}", slot_of(&key)));
    assert!(!library.call(&get).is_error());
    assert!(!router.cluster_client(3).pipeline(["ASKING", &get])[1].is_error());
    wait_until("publication", || source.call(&get).error().starts_with("MOVED"));
    assert_eq!(api.refresh(&migration)["state"], "running");
}

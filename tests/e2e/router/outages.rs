//! Backends that die or stall, a control plane that is down, and a router that is told to stop.

use rustix::process::Signal;

use super::*;

#[test]
fn a_dead_shard_fails_only_its_keys_and_comes_back_by_itself() {
    let (mut stack, _, mut client) = three_shards(&[]);
    client.ok("MSET a 1 b 2");
    let port = stack.backends[2].port;
    stack.kill(port);
    for command in ["GET a", "MGET a b", "DEL c a", "DBSIZE", "FLUSHALL", "BLPOP a c 0"] {
        client.call(command).assert_error("shard s3");
    }
    client.call("SET a 2").assert_error("was not sent");
    assert!(client.call("GET b") == "2" && client.info("slotwise_shards_down") == "1");
    stack.restart(port);
    wait_until("the shard to be used again", || client.call("INCR a") == 1);
}

#[test]
fn a_write_that_timed_out_cannot_overtake_a_later_one() {
    let mut stack = Stack::new();
    let backend = stack.redis(&[]);
    let relay = stack.relay(backend.port);
    let flags = [&format!("--backend={}", relay.address()), "--backend-timeout=1s", "--workers=1"];
    let mut client = stack.serve(0, &flags).client();
    for round in 1..=3 {
        client.ok("SET a first");
        relay.stall();
        let replies = client.pipeline([cmd!["SET", "a", "x".repeat(500_000)], cmd!["GET", "a"]]);
        replies[0].assert_error("may or may not have run");
        relay.resume();
        wait_until("a new connection", || client.call(cmd!["SET", "a", round]) == "OK");
        assert!(client.is_silent_for(A_MOMENT));
        assert_eq!(client.call("GET a").int(), round);
    }
}

#[test]
fn a_router_starts_from_its_saved_map_while_the_control_plane_and_a_shard_are_down() {
    let mut stack = Stack::new();
    let (api, router) = (stack.admin(3, &[]), stack.router(&[]));
    router.client().ok("MSET a 1 b 2");
    wait_until("the map to be saved", || stack.data_dir(router.port).join("map.json").exists());
    stack.kill(router.port);
    api.move_key("a");
    stack.kill(api.port);
    stack.kill(stack.backends[1].port);
    stack.restart(router.port);
    assert_eq!(router.client().call("INCR a"), 2);
    assert_eq!(stack.backends[0].client().call("MGET a b"), ["2", "2"]);
}

#[test]
fn on_sigterm_what_is_in_flight_is_answered() {
    let (mut stack, router, mut client) = three_shards(&[]);
    let (mut idle, waiter) = (router.client(), blocked(router, "BLPOP c 0"));
    client.ok("SET a 0");
    let port = stack.backends[2].port;
    stack.process(port).freeze();
    client.send_raw("INCR a\r\nINCR b\r\n");
    wait_until("the requests to be sent", || idle.call("GET b") == "1");
    stack.process(router.port).signal(Signal::TERM);
    assert!(idle.is_closed());
    stack.process(port).thaw();
    assert!(client.read() == 1 && client.read() == 1 && client.is_closed());
    assert!({ waiter }.is_closed() && stack.process(router.port).wait().success());
}

//! Every limit refuses clearly, and costs other clients nothing.

use std::io::Write;

use super::*;

const MEGABYTE: usize = 1 << 20;

#[test]
fn oversized_commands_are_refused_from_their_headers() {
    let flags = ["--max-value-size=1MB", "--max-arguments=100", "--max-transaction-size=10KB"];
    let (_stack, router, mut client) = three_shards(&flags);
    for (header, limit) in [("*101\r\n", "100 arguments"), ("*2\r\n$9999999\r\n", "bytes")] {
        let mut client = router.client();
        client.send_raw(header);
        client.read().assert_error(limit);
        assert!(client.is_closed());
    }
    let replies = client.pipeline(["MULTI"].into_iter().chain(["INCR a"; 500]).chain(["EXEC"]));
    replies.iter().find(|reply| reply.is_error()).unwrap().assert_error("transaction limit");
    replies[501].assert_error("EXECABORT");
}

#[test]
fn a_value_above_the_backends_own_limit_does_not_close_the_shared_connection() {
    let mut stack = Stack::new();
    stack.backends = vec![stack.redis(&["--proto-max-bulk-len", "1mb"])];
    let mut client = stack.serve(0, &[]).client();
    let large = cmd!["SET", "a", "x".repeat(2 * MEGABYTE)];
    let replies = client.pipeline(["INCR a".into(), large, "INCR a".into()]);
    replies[1].assert_error("proto-max-bulk-len");
    assert_eq!(replies[2], 2);
}

#[test]
fn clients_beyond_the_limit_are_told_so() {
    let (_stack, router, first) = three_shards(&["--max-connections=2"]);
    let admitted = || {
        let mut client = router.client();
        client.try_call("PING").is_ok_and(|reply| reply == "PONG").then_some(client)
    };
    let _second = wait_for("a second client", admitted);
    router.client().read().assert_error("max number of clients");
    drop(first);
    wait_for("the freed place", admitted);
}

#[test]
fn a_client_that_never_reads_keeps_the_router_small_and_disturbs_nobody() {
    let (mut stack, router, mut other) = three_shards(&[]);
    other.ok(cmd!["SET", "a", "x".repeat(MEGABYTE)]);
    let mut greedy = router.client();
    greedy.send_raw("GET a\r\n".repeat(2000));
    assert!(!greedy.is_silent_for(PATIENCE));
    (1..=200).for_each(|number| assert_eq!(other.call("INCR {a}n"), number));
    assert!(stack.process(router.port).resident_bytes() < 400 * MEGABYTE as u64);
    (0..200).for_each(|_| assert_eq!(greedy.read().bytes().len(), MEGABYTE));
}

#[test]
fn one_reply_above_the_unread_limit_disconnects_only_its_client() {
    let (_stack, router, mut other) = three_shards(&["--max-unread-size=8MB"]);
    other.ok(cmd!["SET", "a", "x".repeat(MEGABYTE)]);
    let asks = [
        format!("MGET{}\r\n", " a".repeat(100)),
        format!("MGET b{}\r\n", " a".repeat(100)),
        format!("MULTI\r\n{}EXEC\r\n", "GET a\r\n".repeat(100)),
    ];
    for (number, ask) in (1..).zip(asks) {
        let mut greedy = router.client();
        greedy.send_raw(ask);
        wait_until("the client to be dropped", || {
            assert!(other.call("GET {a}n").is_nil());
            router.http().metric("slotwise_router_slow_clients_total") == f64::from(number)
        });
    }
    other.ok(cmd!["SET", "a", "x".repeat(20 * MEGABYTE)]);
    assert_eq!(other.ok("GET a").bytes().len(), 20 * MEGABYTE);
}

#[test]
fn a_subscriber_that_never_reads_is_disconnected() {
    let (_stack, router, mut sender) = three_shards(&["--max-unread-size=1MB"]);
    let mut deaf = router.client();
    deaf.ok("SUBSCRIBE news");
    let message = cmd!["PUBLISH", "news", "x".repeat(200_000)];
    wait_until("the subscriber to go", || sender.pipeline(vec![message.clone(); 10])[9] == 0);
    assert_eq!(router.http().metric("slotwise_router_slow_clients_total"), 1.0);
}

#[test]
fn a_million_commands_written_before_the_first_read_are_all_answered() {
    let (_stack, _, mut client) = three_shards(&[]);
    let round = [cmd!["INCR", "a"].encode(), cmd!["ECHO", "twenty bytes of text"].encode()];
    client.send_raw(round.concat().repeat(500_000));
    for number in 1..=500_000 {
        assert!(client.read() == number && client.read() == "twenty bytes of text");
    }
}

#[test]
fn input_that_piles_up_behind_unread_replies_has_a_limit() {
    let (_stack, router, mut other) =
        three_shards(&["--max-input-size=1MB", "--max-unread-size=1MB"]);
    let (greedy, echo) = (router.client(), cmd!["ECHO", "x".repeat(10_000)].encode());
    greedy.socket().set_write_timeout(Some(A_MOMENT * 4)).unwrap();
    let written = (0..10_000).take_while(|_| greedy.socket().write_all(&echo).is_ok()).count();
    assert!(written < 10_000, "the router took 100 MB");
    assert_eq!(other.call("INCR a"), 1);
}

#[test]
fn requests_for_a_stalled_backend_have_a_limit() {
    let (mut stack, router, mut client) =
        three_shards(&["--workers=1", "--max-backend-requests=10"]);
    client.ok("MSET a 0 b 0");
    let port = stack.backends[2].port;
    stack.process(port).freeze();
    client.send_raw("INCR a\r\n".repeat(10) + "INCR b\r\n");
    let mut other = router.client();
    wait_until("the requests to be sent", || other.call("GET b") == "1");
    other.call("INCR a").assert_error("10 requests waiting; the command was not sent");
    stack.process(port).thaw();
    (1..=10).for_each(|number| assert_eq!(client.read(), number));
}

#[test]
fn running_out_of_descriptors_is_survived_and_reported() {
    let (mut stack, router, _) = three_shards(&["--workers=1"]);
    stack.process(router.port).words.splice(..0, ["prlimit".into(), "--nofile=100:100".into()]);
    stack.restart(router.port);
    let mut client = router.client();
    client.ok("MSET a 1 b 2 c 3");
    let crowd: Vec<_> = (0..120).map(|_| router.client()).collect();
    wait_until("the report", || stack.process(router.port).log().contains("ulimit -n"));
    assert_eq!(client.call("MGET a b c"), ["1", "2", "3"]);
    drop(crowd);
    assert_eq!(router.client().call("INCR a"), 2);
}

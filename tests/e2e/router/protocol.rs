//! Frames, pipelines and handshakes.

use std::net::Shutdown;

use super::*;

#[test]
fn a_pipeline_over_all_shards_is_answered_in_order() {
    let (stack, _, mut client) = three_shards(&[]);
    client.fill(5000);
    client.assert_filled(5000);
    let replies = client.pipeline(["INCR a", "PING", "MGET a b", "NOPE", "INCR b", "ECHO e"]);
    assert_eq!(format!("{:?}", &replies[..3]), r#"[1, +PONG, ["1", nil]]"#);
    replies[3].assert_error("unknown command 'NOPE'");
    assert_eq!(format!("{:?}", &replies[4..]), r#"[1, "e"]"#);
    assert_eq!(stack.backends[2].client().call("GET a"), "1");
}

#[test]
fn errors_are_those_of_redis_and_reach_no_other_client() {
    let (mut stack, router, mut bystander) = three_shards(&[]);
    let redis = stack.redis(&[]);
    let survivable = [
        "NOPE a b\r\n",
        "GET\r\n",
        "get a b\r\n",
        "MSET a 1 b\r\n",
        "OBJECT NOPE\r\n",
        "CLIENT\r\n",
        "SELECT 16\r\n",
        "HELLO 4\r\n",
        "EVAL x 3 a\r\n",
        "ZUNION 9 a\r\n",
        "BLPOP a b -1\r\n",
        "SCAN x\r\n",
        "\r\n*0\r\n*-1\r\nSET \"a\\x00 b\" 'it\\'s'\r\n",
    ];
    let (mut ours, mut theirs) = (router.client(), redis.client());
    for bytes in survivable {
        ours.send_raw(bytes);
        theirs.send_raw(bytes);
        assert_eq!(ours.read(), theirs.read(), "{bytes:?}");
    }
    for bytes in ["*x\r\n", "*1\r\n:1\r\n", "*2\r\n$3\r\nGET\r\n$-1\r\n", "GET \"a\r\n"] {
        let (mut ours, mut theirs) = (router.client(), redis.client());
        ours.send_raw(["INCR a\r\n", bytes].concat());
        theirs.send_raw(["INCR a\r\n", bytes].concat());
        assert_eq!([ours.read(), ours.read()], [theirs.read(), theirs.read()], "{bytes:?}");
        assert!(ours.is_closed());
    }
    assert_eq!(bystander.call(cmd!["GET", b"a\0 b"]), "it's");
}

#[test]
fn a_command_may_arrive_a_byte_at_a_time() {
    let (_stack, _, mut client) = three_shards(&[]);
    for byte in cmd!["MSET", b"\r\n\xff", "1", "b", ""].encode() {
        assert!(client.is_silent_for(Duration::from_millis(1)));
        client.send_raw([byte]);
    }
    assert_eq!(client.read(), "OK");
    assert_eq!(client.call(cmd!["MGET", "b", b"\r\n\xff"]), ["", "1"]);
}

#[test]
fn large_values_pass_whole_between_small_ones() {
    let (_stack, _, mut client) = three_shards(&[]);
    let block: Vec<u8> = (0..65_537).map(|at| (at % 251) as u8).collect();
    for blocks in [4, 17, 2000] {
        let value = block.repeat(blocks);
        let commands = ["INCR b".into(), cmd!["SET", "a", value], "GET a".into(), "DEL b".into()];
        let replies = client.pipeline(commands);
        assert!(replies[0] == 1 && replies[2].bytes() == value && replies[3] == 1);
    }
}

#[test]
fn each_client_keeps_its_protocol_and_database() {
    let (_stack, router, mut old) = three_shards(&[]);
    let mut new = router.client().resp3();
    new.pipeline(["HSET a f zero", "SELECT 3", "HSET a f three"]);
    assert_eq!(old.call("HGETALL a"), ["f", "zero"]);
    assert_eq!(format!("{:?}", new.call("HGETALL a")), r#"%[("f", "three")]"#);
    assert_eq!(new.call("RESET"), "RESET");
    assert_eq!(new.call("HGETALL a"), ["f", "zero"]);
}

#[test]
fn what_a_client_sent_before_closing_is_run_and_answered() {
    let (_stack, router, mut client) = three_shards(&[]);
    client.send_raw("INCR a\r\n".repeat(3000) + "DBSIZE\r\n");
    client.socket().shutdown(Shutdown::Write).unwrap();
    (1..=3000).chain([1]).for_each(|number| assert_eq!(client.read(), number));
    assert!(client.is_closed());

    let mut client = router.client();
    client.send_raw("INCR a\r\nQUIT\r\nINCR a\r\n");
    assert!(client.read() == 3001 && client.read() == "OK" && client.is_closed());
    assert_eq!(router.client().call("GET a"), "3001");
}

#[test]
fn client_reply_silences_what_redis_would() {
    let (_stack, _, mut client) = three_shards(&[]);
    client
        .send_raw("CLIENT REPLY SKIP\r\nINCR a\r\nINCR a\r\nCLIENT REPLY OFF\r\nMSET b 1 c 2\r\n");
    client.send_raw("DBSIZE\r\nCLIENT REPLY ON\r\nCLIENT REPLY SKIP\r\nDBSIZE\r\nGET c\r\n");
    assert!(client.read() == 2 && client.read() == "OK");
    assert_eq!(client.read(), "2");
}

#[test]
fn keys_in_several_slots_are_refused_even_on_one_shard() {
    let (_stack, _, mut client) = three_shards(&[]);
    assert!(slot_of("b") != slot_of("f") && slot_of("f") <= 5460);
    for command in ["RENAME b f", "MSETNX b 1 f 2", "BLMOVE b f LEFT LEFT 0", "SORT b BY w*"] {
        client.call(command).assert_error("{hash tag}, or keep them in a pinned database");
    }
    assert_eq!(client.call("MSETNX {b}1 1 {b}2 2"), 1);
}

#[test]
fn strict_slots_refuses_what_redis_cluster_would() {
    let (_stack, _, mut client) = three_shards(&["--strict-slots"]);
    for command in ["MGET a b", "SUNION a b", "BLPOP a b 0"] {
        client.call(command).assert_error("CROSSSLOT");
    }
    transaction(&mut client, &["INCR a", "INCR b"]).assert_error("EXECABORT");
    assert_eq!(transaction(&mut client, &["INCR {a}1", "INCR {a}2"]), [1, 1]);
}

#[test]
fn a_keyword_ends_at_a_nul_as_in_redis() {
    let (_stack, router, mut client) = three_shards(&["--workers=1"]);
    client.ok("RPUSH b 2 1");
    assert_eq!(client.call(cmd!["SORT", "b", "STORE\0", "a"]), 2);
    assert_eq!(client.call("LRANGE a 0 -1"), ["1", "2"]);
    let _reader = blocked(router, "XREAD BLOCK\0 0 STREAMS {b}s $");
    assert_eq!(client.call("LLEN b"), 2);
    client.call("FUNCTION DELETE\0 __slotwise").assert_error("unknown subcommand");
}

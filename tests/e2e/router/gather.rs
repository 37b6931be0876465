//! Commands that compute from keys on several shards.

use super::*;

#[test]
fn results_are_those_of_one_redis_and_nothing_is_left_behind() {
    let (mut stack, _, mut client) = three_shards(&[]);
    let mut redis = stack.redis(&[]).client();
    let script = "SADD a 1 2 3; SADD b 2 3 4; SINTER a b; SDIFF a b c; SINTERCARD 2 a b;
        SUNIONSTORE c a b c; SMEMBERS c; ZADD {a}z 1 x 2 y; ZADD {b}z 5 y; ZINTER 2 {a}z {b}z WITHSCORES;
        ZUNIONSTORE {c}z 3 {a}z {b}z a WEIGHTS 2 3 4; ZRANGESTORE {b}r {c}z 0 1; ZRANGE {b}r 0 -1 WITHSCORES;
        PFADD {a}p 1 2; PFADD {b}p 2 3; PFCOUNT {a}p {b}p; PFMERGE {c}p {a}p {b}p; PFCOUNT {c}p;
        SET {a}s abcd PXAT 9000000000000; SET {b}s xbxd; LCS {a}s {b}s; BITOP XOR {c}s {a}s {b}s; GET {c}s;
        COPY {a}s {b}s; COPY {a}s {b}s REPLACE; GET {b}s; PERSIST {b}s; COPY {a}s {c}s DB 1; COPY {a}none {b}none;
        SORT a DESC STORE {b}l; LRANGE {b}l 0 -1; SUNIONSTORE c b {a}s; SINTERSTORE c a {b}none; DBSIZE";
    for command in script.split(';') {
        assert_eq!(client.call(command), redis.call(command), "{command}");
    }
}

#[test]
fn inputs_above_the_limit_are_refused_and_the_destination_kept() {
    let (_stack, _, mut client) = three_shards(&["--max-gather-size=10KB"]);
    client.ok(cmd!["SADD", "a"].with((0..2000).map(|number| format!("m{number}"))));
    client.ok("SADD b old");
    client.call("SUNIONSTORE b a").assert_error("gather limit");
    assert_eq!(client.call("SMEMBERS b"), ["old"]);
}

#[test]
fn an_input_above_the_destinations_value_limit_is_refused() {
    let (_stack, _, mut client) = three_shards(&["--allow-admin-commands", "--workers=1"]);
    client.pipeline(["CONFIG SET proto-max-bulk-len 1mb rdbcompression no", "SELECT 1"]);
    client.pipeline(["x", "y"].map(|letter| cmd!["SADD", "a", letter.repeat(700_000)]));
    client.call("SUNIONSTORE b a").assert_error("proto-max-bulk-len");
}

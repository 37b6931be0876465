//! The commands to try. Those whose replies depend on chance or on the time are left out.
//!
//! | In a template | Stands for |
//! |---|---|
//! | `$list` | a key that usually holds a list, in any slot |
//! | `@list` | the same, but in one slot with the command's other `@` keys |
//! | `#int` | a random argument of that kind |
//! | `(a b\|c\|)` | one of the choices |
//! | a first `~` or `%` | the reply's elements, or pairs, come in any order |

pub struct Group {
    pub weight: usize,
    /// Commands that gather or pop across slots cannot be queued.
    pub in_transactions: bool,
    pub templates: &'static [&'static str],
}

pub const GROUPS: &[Group] = &[
    Group { weight: 8, in_transactions: true, templates: WRITES },
    Group { weight: 12, in_transactions: true, templates: ONE_KEY },
    Group { weight: 3, in_transactions: true, templates: ONE_SLOT },
    Group { weight: 2, in_transactions: true, templates: SPLIT },
    Group { weight: 1, in_transactions: true, templates: KEYLESS },
    Group { weight: 4, in_transactions: false, templates: GATHER },
    Group { weight: 1, in_transactions: false, templates: FIRST_READY },
];

const WRITES: &[&str] = &[
    "SET $str #value (|NX|XX|GET) (||KEEPTTL|EXAT #deadline)",
    "(INCR|DECR) $num",
    "(LPUSH|RPUSH) $list #value #member (|#value)",
    "HSET $hash #member #value (|#member #int)",
    "SADD $set #member #member (|#member #member)",
    "ZADD $zset (|NX|XX|GT|CH) #float #member #float #member",
    "XADD $stream (|MAXLEN 12) #id field #value",
    "XGROUP CREATE $stream g (0|$) MKSTREAM",
    "PFADD $hll #member #value",
    "GEOADD $geo #float #float #member",
    "SETBIT $bits #offset (0|1)",
];

const ONE_KEY: &[&str] = &[
    "(GET|get|GeT|STRLEN|GETDEL) $str",
    "(APPEND|GETSET|SETNX) $str #value",
    "GETEX $str (|PERSIST|EXAT #deadline)",
    "(GETRANGE|SUBSTR) $str #int #int",
    "SETRANGE $str #offset #value",
    "(INCRBY|DECRBY) $num #int",
    "INCRBYFLOAT $num #float",
    "GETBIT $bits #offset",
    "BITCOUNT $bits (|#int #int)",
    "BITPOS $bits (0|1)",
    "BITFIELD $bits INCRBY u4 #offset #int GET i8 #offset",
    "BITFIELD_RO $bits GET u8 #offset",
    "(TYPE|PERSIST|EXPIRETIME) $key",
    "EXPIREAT $key (#deadline|#deadline|#deadline|1) (|NX|XX|GT|LT)",
    "(LPOP|RPOP) $list (|#count)",
    "(LPUSHX|RPUSHX) $list #value",
    "(LRANGE|LRANGE|LTRIM) $list #int #int",
    "LLEN $list",
    "LINDEX $list #int",
    "(LSET|LREM) $list #int #member",
    "LINSERT $list (BEFORE|AFTER) #member #value",
    "LPOS $list #member (|COUNT 0)",
    "(HGET|HDEL|HEXISTS|HSTRLEN) $hash #member",
    "HMGET $hash #member #member",
    "(HSETNX|HMSET|HINCRBY) $hash #member #int",
    "HINCRBYFLOAT $hash #member #float",
    "HLEN $hash",
    "%HGETALL $hash",
    "~(HKEYS|HVALS) $hash",
    "(SREM|SISMEMBER|SMISMEMBER) $set #member",
    "SCARD $set",
    "~SMEMBERS $set",
    "~SRANDMEMBER $set 1000",
    "(ZSCORE|ZRANK|ZREVRANK|ZREM|ZMSCORE) $zset #member",
    "ZINCRBY $zset #float #member",
    "ZCARD $zset",
    "(ZRANGE|ZREVRANGE|ZRANGEBYSCORE) $zset #int #int (|WITHSCORES)",
    "(ZCOUNT|ZREMRANGEBYSCORE|ZREMRANGEBYRANK) $zset #int #int",
    "(ZPOPMIN|ZPOPMAX) $zset (|#count)",
    "XLEN $stream",
    "XRANGE $stream - + (|COUNT #count)",
    "XREVRANGE $stream + #old-id",
    "XTRIM $stream (MAXLEN #offset|MINID #old-id)",
    "XREAD COUNT #count STREAMS $stream #old-id",
    "XREADGROUP GROUP g #member COUNT #count (|NOACK) STREAMS $stream (>|>|0)",
    "XAUTOCLAIM $stream g #member 0 0 COUNT #count (|JUSTID)",
    "XACK $stream g #old-id",
    "XPENDING $stream g",
    "XINFO GROUPS $stream",
    "XGROUP (CREATECONSUMER|DELCONSUMER) $stream g #member",
    "XGROUP SETID $stream g (0|$)",
    "PFCOUNT $hll",
    "(GEOPOS|GEOHASH) $geo #member #member",
    "GEODIST $geo #member #member km",
    "GEOSEARCH $geo FROMLONLAT 0 0 BYRADIUS 900 km ASC WITHDIST",
    "(SORT|SORT_RO) ($list|$set) ALPHA (|DESC) (|LIMIT 0 #count)",
];

const ONE_SLOT: &[&str] = &[
    "(RENAME|RENAMENX) (@str @str|@list @list|@stream @stream|@zset @zset)",
    "RPOPLPUSH @list @list",
    "LMOVE @list @list (LEFT|RIGHT) (LEFT|RIGHT)",
    "(BLMOVE @list @list LEFT RIGHT|BRPOPLPUSH @list @list) 0.002",
    "SMOVE @set @set #member",
    "MSETNX @str #value @str #value",
    "~(SUNION|SINTER|SDIFF) @set @set",
    "ZUNIONSTORE @zset 2 @zset @set",
    "(BLPOP|BRPOP) @list @list 0.002",
    "(EVAL #swap|EVALSHA #loaded-sha|EVAL #loaded) 2 @str @str",
    "(EVAL|EVAL_RO) #shapes 1 @str #value",
    "EVAL #undeclared 1 @num",
    "EVAL #failing 1 @key",
    "FCALL add 1 @num #int",
    "(FCALL|FCALL_RO) peek 1 @str",
];

const SPLIT: &[&str] = &[
    "MGET $str $key $num (|$str $str $str)",
    "MSET $str #value $str #value (|$num #int $str #value)",
    "(DEL|UNLINK) $key $key",
    "(EXISTS|TOUCH) $key $key $key (|$key $key)",
];

const KEYLESS: &[&str] = &[
    "PING (|#value)",
    "ECHO #value",
    "PUBLISH news #value",
    "EVAL #shapes 0 #value",
    "EVALSHA ffffffffffffffffffffffffffffffffffffffff 1 $str",
    "FCALL missing 0",
];

const GATHER: &[&str] = &[
    "~(SUNION|SINTER|SDIFF) $set $set (|$set)",
    "(SUNIONSTORE|SINTERSTORE|SDIFFSTORE) $set $set $set",
    "SINTERCARD 2 $set $set (|LIMIT #count)",
    "(ZUNION|ZINTER) 2 $zset ($zset|$set) (|WEIGHTS 1 2) (|AGGREGATE MAX) (|WITHSCORES)",
    "ZDIFF 2 $zset $zset (|WITHSCORES)",
    "(ZUNIONSTORE|ZINTERSTORE|ZDIFFSTORE) $zset 2 $zset ($zset|$set)",
    "ZINTERCARD 2 $zset $zset",
    "ZRANGESTORE $zset $zset #int #int",
    "PFCOUNT $hll $hll",
    "PFMERGE $hll $hll (|$hll)",
    "BITOP (AND|OR|XOR) $bits $bits $bits",
    "BITOP NOT $bits $bits",
    "LCS $num $num (|LEN|IDX)",
    "COPY ($str $str|$hash $hash|$stream $stream|$list $list) (|REPLACE)",
    "GEOSEARCHSTORE $geo $geo FROMLONLAT 0 0 BYRADIUS 900 km",
    "GEORADIUS $geo 0 0 900 km STORE $geo",
    "SORT ($list|$set) ALPHA STORE $list",
    "~KEYS (*|*list*|{a}*)",
    "SCRIPT EXISTS #loaded-sha ffffffffffffffffffffffffffffffffffffffff",
];

const FIRST_READY: &[&str] = &[
    "(BLPOP|BRPOP) $list $list (|$list) 0.002",
    "(LMPOP|BLMPOP 0.002) 2 $list $list (LEFT|RIGHT) (|COUNT #count)",
    "(BZPOPMIN|BZPOPMAX) $zset $zset 0.002",
    "(ZMPOP|BZMPOP 0.002) 2 $zset $zset (MIN|MAX) (|COUNT #count)",
    "XREAD (|COUNT #count) (|BLOCK 2) STREAMS $stream $stream #old-id #old-id",
    "XREADGROUP GROUP g #member COUNT #count STREAMS $stream $stream > >",
];

pub const BETWEEN_DATABASES: &[&str] = &["MOVE $key (0|1)", "COPY $str $str DB (0|1) (|REPLACE)"];

pub const MALFORMED: &[&str] = &[
    "(GET|SET|MGET|DEL|EVAL|ZUNION|XREAD|OBJECT)",
    "GET $str $str",
    "MSET $str #value $str",
    "NOSUCHCOMMAND (|#member)",
    "(OBJECT|XINFO|XGROUP) NOSUCH $key",
    "SET $str #value (EX 0|EX x|NX XX|WHAT)",
    "EXPIRE $key soon",
    "EVAL #shapes (-1|3|x) $str",
    "(ZUNION|SINTERCARD|LMPOP) (0|5|x) @zset @zset",
    "BLPOP @list @list (-1|x)",
    "XREAD STREAMS @stream @stream 0",
    "SELECT (99|x)",
];

pub const LOADED_SCRIPT: &str = "return redis.call('MGET', KEYS[1], KEYS[2])";

pub const LIBRARY: &str = "#!lua name=sample
redis.register_function('add', function(keys, args) return redis.call('INCRBY', keys[1], args[1]) end)
redis.register_function{function_name='peek', flags={'no-writes'},
  callback=function(keys) return redis.call('GET', keys[1]) end}";

pub fn script(name: &str) -> &'static str {
    match name {
        "loaded" => LOADED_SCRIPT,
        "loaded-sha" => "fad6af2cc98fc348bf67a9f3d6addbdf514aa940",
        "swap" => "return redis.call('SET', KEYS[1], redis.call('GET', KEYS[2]) or 'none', 'GET')",
        "shapes" => "return {1, {ARGV[1], false, {ok='fine'}}, {map={a=2}}, {double=1.5}, true}",
        "undeclared" => "return redis.call('INCR', KEYS[1] .. ':beside')",
        "failing" => "return redis.call('HINCRBY', KEYS[1], 'field', 1) + nil",
        _ => panic!("no script {name}"),
    }
}

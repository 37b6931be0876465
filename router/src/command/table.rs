//! Every command of Redis 7.0, each written as its name and its arity.

use std::sync::LazyLock;

use super::{
    Across::{self, FirstReady, Gather, Split},
    Command,
    Effect::{self, Change, Look, Read, Steady, Write},
    Keys,
    Reach::{Admin, Data, Every, Home, Key, One, Reachable},
    Route::{
        self, Alone, Blocking, Family, Immediate, Keyed, Local, Planned, Publish, Refused, Stepwise,
    },
    Script,
    Timeout::{BlockOption, FirstArgument, LastArgument},
};
use crate::{
    route::{Merge, plan},
    verb::{
        auth, client, client_list, cluster, connection, exec, function, info, keyspace, scan,
        script, server, subscribe, transaction, wait, watch,
    },
};

const ONE_SLOT: Route = Keyed(Across::Refused);
const ALL: Keys = Keys::From(1, 0);
const TWO: Keys = Keys::At(&[1, 2]);
const SECOND: Keys = Keys::At(&[2]);
const NONE: Keys = Keys::None;

#[rustfmt::skip]
const GROUPS: &[(Route, Keys, Effect, &str)] = &[
    (Refused("it is unknown"), NONE, Look, "(unknown) -1"),

    (ONE_SLOT, Keys::First, Steady, "get 2, getrange 4, substr 4, strlen 2, getbit 3, bitcount -2, bitpos -3, bitfield_ro -2, type 2,
        hget 3, hmget -3, hgetall 2, hkeys 2, hvals 2, hlen 2, hexists 3, hstrlen 3, lindex 3, llen 2, lpos -3, lrange 4,
        scard 2, sismember 3, smismember -3, smembers 2, zcard 2, zcount 4, zlexcount 4, zscore 3, zmscore -3, zrank -3, zrevrank -3,
        zrange -4, zrangebylex -4, zrangebyscore -4, zrevrange -4, zrevrangebylex -4, zrevrangebyscore -4"),
    (ONE_SLOT, Keys::First, Read, "ttl 2, pttl 2, expiretime 2, pexpiretime 2, dump 2, hrandfield -2, srandmember -2, zrandmember -2,
        geodist -4, geohash -2, geopos -2, geosearch -7, georadius_ro -6, georadiusbymember_ro -5, xlen 2, xrange -4, xrevrange -4"),
    (ONE_SLOT, Keys::First, Look, "xpending -3"),
    (ONE_SLOT, Keys::First, Write, "set -3, setnx 3, setex 4, psetex 4, getset 3, getdel 2, getex -2, append 3, setrange 4,
        incr 2, decr 2, incrby 3, decrby 3, incrbyfloat 3, setbit 4, bitfield -2, pfadd -2, geoadd -5,
        expire -3, pexpire -3, expireat -3, pexpireat -3, persist 2, restore -4,
        hset -4, hmset -4, hsetnx 4, hdel -3, hincrby 4, hincrbyfloat 4,
        lpush -3, rpush -3, lpushx -3, rpushx -3, lpop -2, rpop -2, linsert 5, lrem 4, lset 4, ltrim 4, sadd -3, srem -3, spop -2,
        zadd -4, zincrby 4, zrem -3, zpopmin -2, zpopmax -2, zremrangebylex 4, zremrangebyrank 4, zremrangebyscore 4,
        xadd -5, xdel -3, xtrim -4, xsetid -3, xack -4, xclaim -6, xautoclaim -6"),
    (ONE_SLOT, SECOND, Look, "object|encoding 3, object|freq 3, object|idletime 3, object|refcount 3, memory|usage -3,
        xinfo|stream -3, xinfo|groups 3, xinfo|consumers 4"),
    (ONE_SLOT, SECOND, Write, "xgroup|create -5, xgroup|setid -5, xgroup|destroy 4, xgroup|createconsumer 5, xgroup|delconsumer 5"),
    (Planned(Key, scan::of_key), Keys::First, Look, "hscan -3, sscan -3, zscan -3"),

    (ONE_SLOT, TWO, Write, "rename 3, renamenx 3, lmove 5, rpoplpush 3, smove 4"),
    (ONE_SLOT, Keys::Pairs, Write, "msetnx -3"),
    (ONE_SLOT, Keys::Move, Write, "move 3"),
    (Blocking(Across::Refused, LastArgument), TWO, Write, "blmove 6, brpoplpush 4"),

    (Keyed(Split(Merge::Values)), ALL, Read, "mget -2"),
    (Keyed(Split(Merge::Agree)), Keys::Pairs, Write, "mset -3"),
    (Keyed(Split(Merge::Sum)), ALL, Write, "del -2, unlink -2"),
    (Keyed(Split(Merge::Sum)), ALL, Read, "exists -2"),
    (Keyed(Split(Merge::Sum)), ALL, Look, "touch -2"),

    (Keyed(Gather), ALL, Read, "sdiff -2, sinter -2, sunion -2"),
    (Keyed(Gather), ALL, Look, "pfcount -2"),
    (Keyed(Gather), ALL, Write, "sdiffstore -3, sinterstore -3, sunionstore -3, pfmerge -2"),
    (Keyed(Gather), Keys::From(2, 0), Write, "bitop -4"),
    (Keyed(Gather), Keys::Counted(1), Read, "zdiff -3, zinter -3, zunion -3, zintercard -3, sintercard -3"),
    (Keyed(Gather), Keys::StoreCounted, Write, "zdiffstore -4, zinterstore -4, zunionstore -4"),
    (Keyed(Gather), TWO, Read, "lcs -3"),
    (Keyed(Gather), TWO, Write, "zrangestore -5, geosearchstore -8"),
    (Keyed(Gather), Keys::Copy, Write, "copy -3"),
    (Keyed(Gather), Keys::Sort, Write, "sort -2"),
    (ONE_SLOT, Keys::Sort, Read, "sort_ro -2"),
    (Keyed(Gather), Keys::Radius(6), Write, "georadius -6"),
    (Keyed(Gather), Keys::Radius(5), Write, "georadiusbymember -5"),

    (Keyed(FirstReady), Keys::Counted(1), Write, "lmpop -4, zmpop -4"),
    (Blocking(FirstReady, LastArgument), Keys::From(1, 1), Write, "blpop -3, brpop -3, bzpopmin -3, bzpopmax -3"),
    (Blocking(FirstReady, FirstArgument), Keys::Counted(2), Write, "blmpop -5, bzmpop -5"),
    (Blocking(FirstReady, BlockOption), Keys::Streams, Look, "xread -4"),
    (Blocking(FirstReady, BlockOption), Keys::Streams, Write, "xreadgroup -7"),

    (Route::Script(Script::Body), Keys::Counted(2), Write, "eval -3"),
    (Route::Script(Script::Body), Keys::Counted(2), Look, "eval_ro -3"),
    (Route::Script(Script::Sha), Keys::Counted(2), Write, "evalsha -3"),
    (Route::Script(Script::Sha), Keys::Counted(2), Look, "evalsha_ro -3"),
    (Route::Script(Script::Function), Keys::Counted(2), Write, "fcall -3"),
    (Route::Script(Script::Function), Keys::Counted(2), Look, "fcall_ro -3"),
    (Planned(Every, script::load), NONE, Look, "script|load 3"),
    (Planned(Every, script::exists), NONE, Look, "script|exists -3"),
    (Planned(Every, script::flush), NONE, Change, "script|flush -2"),
    (Alone(script::kill), NONE, Change, "script|kill 2, function|kill 2"),
    (Planned(Every, function::change), NONE, Change, "function|load -3, function|delete 3"),
    (Alone(function::flush), NONE, Change, "function|flush -2"),
    (Alone(function::restore), NONE, Change, "function|restore -3"),
    (Planned(One, function::list), NONE, Look, "function|list -2"),
    (Planned(One, function::dump), NONE, Look, "function|dump 2"),
    (Planned(One, function::stats), NONE, Look, "function|stats 2"),

    (Planned(Data, plan::sum), NONE, Look, "dbsize 1"),
    (Planned(Data, keyspace::keys), NONE, Look, "keys 2"),
    (Planned(Data, keyspace::random_key), NONE, Look, "randomkey 1"),
    (Stepwise(scan::alone, Data, scan::one_step), NONE, Look, "scan -2"),
    (Planned(Data, plan::agree), NONE, Write, "flushdb -1"),
    (Planned(Every, plan::agree), NONE, Write, "flushall -1"),
    (Planned(Every, keyspace::swap_db), NONE, Write, "swapdb 3"),
    (Stepwise(wait::alone, Data, plan::least), NONE, Look, "wait 3"),
    (Planned(Reachable, info::plan), NONE, Look, "info -1"),
    (Planned(Every, server::slow_log), NONE, Look, "slowlog|get -2"),
    (Planned(Every, plan::sum), NONE, Look, "slowlog|len 2"),
    (Planned(Every, plan::least), NONE, Look, "lastsave 1"),
    (Planned(Every, plan::sum), NONE, Change, "latency|reset -2"),
    (Planned(Every, plan::agree), NONE, Change, "slowlog|reset 2, memory|purge 2"),
    (Planned(Admin, plan::agree), NONE, Change, "config|set -4, config|resetstat 2, config|rewrite 2, save 1, bgsave -1, bgrewriteaof 1"),
    (Planned(Admin, server::debug), NONE, Change, "debug -2"),
    (Planned(One, server::config_get), NONE, Look, "config|get -3"),
    (Planned(One, plan::agree), NONE, Look, "time 1, lolwut -1, module|list 2, acl|cat -2, acl|genpass -2,
        command|count 2, command|docs -2, command|info -2, command|list -2, command|getkeys -3, command|getkeysandflags -3,
        memory|stats 2, memory|doctor 2, memory|malloc-stats 2,
        latency|latest 2, latency|history 3, latency|histogram -2, latency|graph 3, latency|doctor 2,
        acl|help 2, client|help 2, command|help 2, config|help 2, function|help 2, latency|help 2, memory|help 2, module|help 2,
        object|help 2, pubsub|help 2, script|help 2, slowlog|help 2, xgroup|help 2, xinfo|help 2"),

    (Publish, NONE, Change, "publish 3, spublish 3"),
    (Planned(Home, plan::agree), NONE, Look, "pubsub|channels -2, pubsub|numsub -2, pubsub|numpat 2, pubsub|shardchannels -2, pubsub|shardnumsub -2"),
    (Alone(subscribe::subscribe), NONE, Look, "subscribe -2, psubscribe -2, ssubscribe -2"),
    (Alone(subscribe::unsubscribe), NONE, Look, "unsubscribe -1, punsubscribe -1, sunsubscribe -1"),

    (Immediate(transaction::multi), NONE, Look, "multi 1"),
    (Immediate(transaction::discard), NONE, Look, "discard 1"),
    (Immediate(exec::exec), NONE, Look, "exec 1"),
    (Immediate(watch::watch), ALL, Look, "watch -2"),
    (Local(watch::unwatch), NONE, Look, "unwatch 1"),

    (Local(connection::ping), NONE, Look, "ping -1"),
    (Local(connection::echo), NONE, Look, "echo 2"),
    (Local(connection::select), NONE, Look, "select 2"),
    (Local(connection::read_mode), NONE, Look, "readonly 1, readwrite 1"),
    (Immediate(connection::quit), NONE, Look, "quit -1"),
    (Immediate(connection::reset), NONE, Look, "reset 1"),
    (Immediate(connection::web_request), NONE, Look, "post -1, host: -1"),
    (Alone(auth::hello), NONE, Look, "hello -1"),
    (Local(auth::auth), NONE, Look, "auth -2"),
    (Local(auth::who_am_i), NONE, Look, "acl|whoami 2"),
    (Local(server::role), NONE, Look, "role 1"),
    (Local(client::about_itself), NONE, Look, "client|id 2, client|getname 2, client|info 2, client|getredir 2"),
    (Local(client::set_name), NONE, Look, "client|setname 3"),
    (Local(client::set_info), NONE, Look, "client|setinfo 4"),
    (Local(client::mode), NONE, Look, "client|no-evict 3, client|capa -3, client|tracking -3"),
    (Alone(client::reply_mode), NONE, Look, "client|reply 3"),
    (Alone(client_list::list), NONE, Look, "client|list -2"),
    (Alone(client_list::kill), NONE, Change, "client|kill -3"),
    (Alone(client_list::unblock), NONE, Change, "client|unblock -3"),
    (Local(cluster::asking), NONE, Look, "asking 1"),
    (Local(cluster::describe), NONE, Look, "cluster|slots 2, cluster|shards 2, cluster|nodes 2, cluster|info 2, cluster|myid 2,
        cluster|myshardid 2, cluster|keyslot 3, cluster|replicas 3, cluster|slaves 3, cluster|links 2, cluster|help 2"),

    (Family, NONE, Look, "acl -2, client -2, cluster -2, command -1, config -2, function -2, latency -2, memory -2, module -2,
        object -2, pubsub -2, script -2, slowlog -2, xgroup -2, xinfo -2"),

    (Refused("the control plane owns the topology; use the API or the slotwise command"), NONE, Change,
        "replicaof 3, slaveof 3, failover -1, migrate -6, restore-asking -4, cluster|addslots -3, cluster|addslotsrange -4,
        cluster|delslots -3, cluster|delslotsrange -4, cluster|flushslots 2, cluster|setslot -4, cluster|meet -4, cluster|forget 3,
        cluster|replicate 3, cluster|failover -2, cluster|reset -2, cluster|bumpepoch 2, cluster|set-config-epoch 3,
        cluster|saveconfig 2, cluster|count-failure-reports 3"),
    (Refused("standalone backends keep no index by slot; use SCAN"), NONE, Look, "cluster|countkeysinslot 3, cluster|getkeysinslot 4"),
    (Refused("it would take over or stall a connection that clients share"), NONE, Change,
        "sync 1, psync -3, replconf -1, monitor 1, script|debug 3, client|pause -3, client|unpause 2, client|caching 3, client|trackinginfo 2"),
    (Refused("it administers one server; send it to a backend directly"), NONE, Change,
        "shutdown -1, pfdebug 3, pfselftest 1, module|load -3, module|loadex -3, module|unload 3"),
    (Refused("the router's users are set in its configuration"), NONE, Change,
        "acl|setuser -3, acl|deluser -3, acl|getuser 3, acl|list 2, acl|users 2, acl|load 2, acl|save 2, acl|log -2, acl|dryrun -4"),
];

pub static COMMANDS: LazyLock<Vec<Command>> = LazyLock::new(|| {
    let entries = GROUPS.iter().flat_map(|&(route, keys, effect, list)| {
        list.split(',').map(move |entry| (route, keys, effect, entry.trim()))
    });
    let command =
        |(id, (route, keys, effect, entry)): (u16, (Route, Keys, Effect, &'static str))| {
            let (name, arity) = entry.split_once(' ').unwrap_or((entry, ""));
            Command { id, name, arity: arity.parse().unwrap_or(-1), effect, keys, route }
        };
    (0..).zip(entries).map(command).collect()
});

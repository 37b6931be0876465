//! Automatic failover, on three real Sentinels.

use super::{add_replica, primary, wait_until_readable};
use crate::harness::*;

struct Watched {
    stack: Stack,
    api: Api,
    sentinels: [Backend; 3],
    replica: Backend,
}

impl Watched {
    fn start() -> Self {
        let mut stack = Stack::new();
        let sentinels = [(); 3].map(|()| stack.sentinel());
        for sentinel in sentinels {
            // Otherwise a Sentinel takes up to ten seconds to find a new replica.
            sentinel.client().ok("SENTINEL DEBUG info-period 200 publish-period 200");
        }
        let api = stack.admin(1, &["--sentinel", &sentinels.map(Backend::address).join(",")]);
        api.patch("/settings", json!({"down_after_ms": 1500}));
        let replica = add_replica(&mut stack, "s1");
        let watched = Self { stack, api, sentinels, replica };
        watched.wait_until_guarded(watched.stack.backends[0]);
        watched
    }

    /// Every Sentinel watches this primary alone, and could replace it.
    fn wait_until_guarded(&self, primary: Backend) {
        wait_until("the Sentinels to know the shard", || {
            self.sentinels.iter().all(|sentinel| {
                let mut client = sentinel.client();
                let masters = client.ok("SENTINEL MASTERS");
                let [master] = masters.items() else { return false };
                let replicas =
                    client.call(cmd!["SENTINEL", "REPLICAS", master.field("name").text()]);
                let facts = ["port", "num-other-sentinels", "down-after-milliseconds"];
                facts.map(|fact| master.field(fact).int()) == [primary.port.into(), 2, 1500]
                    && !replicas.is_error()
                    && replicas.items().iter().any(|r| *r.field("master-link-status") == "ok")
            })
        });
    }
}

#[test]
fn routers_follow_a_failover_alone_and_the_control_plane_catches_up() {
    let mut watched = Watched::start();
    let (old, new, api) = (watched.stack.backends[0], watched.replica, watched.api.clone());
    let router = watched.stack.router(&[]);
    let mut client = router.client();
    client.fill(100);
    assert_eq!(client.ok("WAIT 1 60000"), 1);
    old.client().ok("SAVE");

    watched.stack.kill(api.port);
    watched.stack.kill(old.port);
    wait_until("a write to succeed", || client.call("SET later 1") == "OK");
    watched.stack.restart(old.port);
    client.ok("SET latest 1");
    assert_eq!(new.client().ok("EXISTS later latest"), 2);
    client.assert_filled(100);

    watched.stack.restart(api.port);
    assert_eq!(primary(&api, "s1"), new.address());
    wait_until_readable(&api, "s1", old);
    old.client().assert_filled(100);
}

#[test]
fn after_a_planned_failover_the_sentinels_guard_the_new_primary() {
    let mut watched = Watched::start();
    let (old, new, api) = (watched.stack.backends[0], watched.replica, watched.api.clone());
    api.post("/shards/s1/failover", json!({}));
    watched.wait_until_guarded(new);
    watched.stack.process(new.port).freeze();
    wait_until("the Sentinels' failover", || primary(&api, "s1") == old.address());
    watched.stack.process(new.port).thaw();
    wait_until_readable(&api, "s1", new);

    api.delete(&format!("/shards/s1/replicas/{}", new.address()));
    for sentinel in watched.sentinels {
        assert_eq!(sentinel.client().ok("SENTINEL MASTERS")[0].field("num-slaves").int(), 0);
    }
    let words = &mut watched.stack.process(api.port).words;
    words.truncate(words.len() - 2);
    watched.stack.restart(api.port);
    wait_until("the shard to be struck off", || {
        watched.sentinels.iter().all(|s| s.client().ok("SENTINEL MASTERS").items().is_empty())
    });
}

#[test]
fn a_primary_that_the_sentinels_already_watch_is_not_registered_twice() {
    let mut stack = Stack::new();
    let (sentinel, old) = (stack.sentinel(), stack.redis(&[]));
    sentinel.client().ok("SENTINEL DEBUG info-period 200");
    sentinel.client().ok(format!("SENTINEL MONITOR theirs 127.0.0.1 {} 1", old.port));
    stack.backends.push(old);
    let api = stack.admin(0, &["--sentinel", &sentinel.address()]);
    let replica = add_replica(&mut stack, "s1");
    api.request("POST", "/shards/s1/failover", json!({}))
        .assert_problem(409, "SENTINEL FAILOVER theirs");
    wait_until("their failover", || sentinel.client().call("SENTINEL FAILOVER theirs") == "OK");
    wait_until("the map to follow", || primary(&api, "s1") == replica.address());
    assert_eq!(sentinel.client().ok("SENTINEL MASTERS").items().len(), 1);
}

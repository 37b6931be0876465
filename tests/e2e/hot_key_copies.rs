//! Routers answer reads of the hottest keys from copies, which must not outlive the truth.

use std::time::{Duration, Instant};

use crate::harness::*;

struct Hot {
    stack: Stack,
    router: Router,
    client: Client,
}

impl Hot {
    /// Two shards. The key `hot` is on the first.
    fn new() -> Self {
        let mut stack = Stack::new();
        let router = stack.serve(2, &[]);
        stack.api().patch("/settings", json!({"hot_key_copies": true}));
        assert_eq!(stack.api().owner("hot"), "s1");
        let mut client = router.client();
        client.ok("SET hot 0");
        Self { stack, router, client }
    }

    /// Reads the key until a hundred reads in a row reach no backend.
    fn warm(&mut self) {
        let mut backends: Vec<_> = self.stack.backends.iter().map(|one| one.client()).collect();
        let mut hits =
            || -> Vec<_> { backends.iter_mut().map(|b| b.info("keyspace_hits")).collect() };
        wait_until("a copy", || {
            let before = hits();
            let replies = self.client.pipeline(["GET hot"; 100]);
            assert!(!replies[0].is_nil());
            hits() == before
        });
    }
}

#[test]
fn a_client_always_reads_its_own_writes() {
    let mut hot = Hot::new();
    let script = cmd!["EVAL", "redis.call('SET', 'hot', 5)", "1", "{hot}other"];
    let writes: [(Vec<Command>, Option<&str>); 8] = [
        (vec!["INCR hot".into()], Some("1")),
        (vec!["MSET foo x hot 2".into()], Some("2")),
        (vec!["MULTI".into(), "SET hot 3".into(), "SET foo y".into(), "EXEC".into()], Some("3")),
        (vec!["SET foo 4".into(), "COPY foo hot REPLACE".into()], Some("4")),
        (vec![script], Some("5")),
        (vec!["SET {hot}new 6".into(), "RENAME {hot}new hot".into()], Some("6")),
        (vec!["SWAPDB 0 1".into()], None),
        (vec!["FLUSHALL".into()], None),
    ];
    for (mut commands, expected) in writes {
        hot.client.ok("SET hot 0");
        hot.warm();
        commands.push("GET hot".into());
        let replies = hot.client.pipeline(commands);
        let last = replies.last().unwrap();
        assert_eq!((!last.is_nil()).then(|| last.text()).as_deref(), expected, "{replies:?}");
    }
}

#[test]
fn a_copy_follows_other_writers_expiry_and_a_hand_over() {
    let mut hot = Hot::new();
    hot.warm();
    wait_until("hits to be counted", || {
        hot.router.http().metric("slotwise_router_hot_key_copy_hits_total") >= 100.0
    });
    hot.stack.backends[0].client().ok("SET hot direct");
    wait_until("the other writer's value", || hot.client.call("GET hot") == "direct");

    hot.warm();
    hot.stack.api().move_key("hot");
    hot.stack.backends[1].client().ok("SET hot moved");
    assert_eq!(hot.client.call("GET hot"), "moved");

    // The server then tells nobody of the expiry until somebody asks for the key.
    hot.stack.backends[1].client().ok("DEBUG SET-ACTIVE-EXPIRE 0");
    hot.warm();
    hot.client.ok("PEXPIRE hot 300");
    let expired = Instant::now() + Duration::from_millis(305);
    while Instant::now() < expired {
        hot.client.call("GET hot");
    }
    assert!(hot.client.call("GET hot").is_nil());
}

#[test]
fn a_change_that_is_never_reported_shows_within_a_second() {
    let mut hot = Hot::new();
    let mut backend = hot.stack.backends[0].client();
    for line in ["SELECT 1", "SET hot swapped"] {
        backend.ok(line);
    }
    hot.warm();
    // Key tracking says nothing of SWAPDB.
    backend.ok("SWAPDB 0 1");
    let limit = Instant::now() + Duration::from_secs(1);
    loop {
        let late = Instant::now() > limit;
        if hot.client.call("GET hot") == "swapped" {
            break;
        }
        assert!(!late, "a read that was sent over a second after the change missed it");
    }
}

#[test]
fn a_copy_goes_with_its_backends_connection() {
    let mut hot = Hot::new();
    hot.warm();
    hot.stack.kill(hot.stack.backends[0].port);
    assert!(hot.client.call("GET {hot}other").is_error());
    assert!(hot.client.call("GET hot").is_error());
}

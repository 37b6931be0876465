//! Kills primaries that Sentinels watch.

use std::{
    collections::HashSet,
    sync::{
        Mutex,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread::{scope, sleep},
    time::{Duration, Instant},
};

use super::{KEYS, churn::Churn, wait_until_tidy};
use crate::{harness::*, traffic::Traffic};

/// With two replicas, a quorum of two can still be met after a kill.
const REPLICAS: usize = 2;
const WRITERS: usize = 4;
/// On loopback a write is on its way to the replicas before its reply, so a kill alone loses none.
const CUT: Duration = Duration::from_millis(200);

struct Watched {
    stack: Stack,
    router: Router,
    sentinels: [Backend; 3],
}

impl Watched {
    fn start(shards: usize, settings: Json) -> Self {
        let mut stack = Stack::new();
        let sentinels = [(); 3].map(|()| stack.sentinel());
        let router =
            stack.serve(shards, &["--sentinel", &sentinels.map(Backend::address).join(",")]);
        for shard in (1..=shards).cycle().take(shards * REPLICAS) {
            let replica = json!({"address": stack.redis(&[]).address()});
            stack.api().post(&format!("/shards/s{shard}/replicas"), replica);
        }
        let watched = Self { stack, router, sentinels };
        watched.wait_until_whole();
        watched.stack.api().patch("/settings", settings);
        watched
    }

    /// Every replica is in step, and every Sentinel could fail every primary over.
    fn wait_until_whole(&self) {
        wait_until("replicas and Sentinels to be ready", || {
            self.stack.api().shards().iter().all(|shard| {
                let replicas = shard["replicas"].as_array().unwrap();
                replicas.iter().filter(|replica| replica["link"] == "up").count() == REPLICAS
                    && self
                        .sentinels
                        .iter()
                        .all(|&sentinel| can_replace(sentinel, port_in(&shard["primary"])))
            })
        });
    }

    /// For the last `cut` of its life it has no replica. Returns its port.
    fn kill_primary(&mut self, shard: usize, cut: Duration) -> u16 {
        let shard = &self.stack.api().shards()[shard];
        let (port, replicas) = (port_in(&shard["primary"]), shard["replicas"].as_array().unwrap());
        if cut.is_zero() {
            self.stack.kill(port);
            return port;
        }
        let replicas = || replicas.iter().map(|replica| port_in(&replica["address"]));
        replicas().for_each(|replica| self.stack.process(replica).freeze());
        Client::connect(port).ok("CLIENT KILL TYPE replica");
        sleep(cut);
        self.stack.kill(port);
        replicas().for_each(|replica| self.stack.process(replica).thaw());
        port
    }

    /// Once the shard has a new primary, the old one comes back, believing that it still is one.
    fn bring_back(&mut self, shard: usize, port: u16) {
        wait_until("a new primary", || {
            port_in(&self.stack.api().shards()[shard]["primary"]) != port
        });
        self.stack.restart(port);
        self.wait_until_whole();
    }
}

fn port_in(address: &Json) -> u16 {
    address.as_str().unwrap().rsplit(':').next().unwrap().parse().unwrap()
}

fn can_replace(sentinel: Backend, primary_port: u16) -> bool {
    let mut client = sentinel.client();
    let masters = client.ok("SENTINEL MASTERS");
    masters.items().iter().any(|master| {
        let replicas = client.call(cmd!["SENTINEL", "REPLICAS", master.field("name").text()]);
        let fit =
            |r: &&Value| *r.field("flags") == "slave" && *r.field("master-link-status") == "ok";
        master.field("port").int() == i64::from(primary_port)
            && *master.field("flags") == "master"
            && master.field("num-other-sentinels").int() == 2
            && !replicas.is_error()
            && replicas.items().iter().filter(fit).count() == REPLICAS
    })
}

#[test]
fn with_a_quorum_no_kill_of_a_primary_loses_a_write() {
    let (seed, kills) = (setting("CHAOS_SEED", 1), setting("CHAOS_FAULTS", 10).div_ceil(10));
    println!("CHAOS_SEED={seed}");
    let mut watched = Watched::start(2, json!({"write_quorum": 2}));
    let (router, api) = (watched.router, watched.stack.api());
    router.client().fill(KEYS);
    let (traffic, churn) = (Traffic::start(&[router], seed), Churn::start(&api, seed));
    let mut random = fastrand::Rng::with_seed(seed);
    for kill in 1..=kills {
        churn.wait_for_progress();
        sleep(Duration::from_millis(random.u64(..500)));
        let shard = random.usize(..2);
        println!("kill {kill}: the primary of s{}", shard + 1);
        let port = watched.kill_primary(shard, if random.bool() { CUT } else { Duration::ZERO });
        watched.bring_back(shard, port);
        traffic.wait_for_progress();
    }
    let migrations = churn.finish();
    let outcome = traffic.finish(&[router]);
    router.client().assert_filled(KEYS);
    wait_until_tidy(&api);
    println!("{kills} kills; {migrations}; {} requests; no write lost", outcome.acknowledged);
}

#[test]
#[ignore = "a measurement, which `make chaos` takes"]
fn measure_the_outage_and_the_writes_lost() {
    // The runs mostly wait for Sentinels, so they can share the machine.
    scope(|scope| {
        for (quorum, cut) in [(1, Duration::ZERO), (2, Duration::ZERO), (1, CUT), (2, CUT)] {
            scope.spawn(move || measure(quorum, cut));
        }
    });
}

fn measure(quorum: u32, cut: Duration) {
    let kills = setting("CHAOS_FAULTS", 200).div_ceil(10) as usize;
    let mut watched = Watched::start(1, json!({"write_quorum": quorum}));
    let (mut outages, mut acknowledged, mut lost) = (Vec::new(), 0, 0);
    for _ in 0..kills {
        let (outage, written) = write_through_a_kill(&mut watched, cut);
        let mut client = watched.router.client();
        let kept: HashSet<_> = client.ok("SMEMBERS written").texts().into_iter().collect();
        lost += written.iter().filter(|member| !kept.contains(*member)).count();
        acknowledged += written.len();
        outages.push(outage);
        client.ok("DEL written");
    }
    outages.sort();
    println!(
        "write quorum {quorum}, replicas cut off {cut:?} before each of {kills} kills: first write \
         after {:.2?} (median), {:.2?} at worst; {lost} of {acknowledged} acknowledged writes lost",
        outages[kills / 2],
        outages[kills - 1]
    );
    assert!(quorum == 1 || lost == 0, "the quorum did not keep every write");
}

/// The time from the kill until a write that was sent after it succeeds, and all that succeeded.
fn write_through_a_kill(watched: &mut Watched, cut: Duration) -> (Duration, Vec<String>) {
    let (router, stop, start) = (watched.router, AtomicBool::new(false), Instant::now());
    // Each acknowledged member, when it was sent, and when it was acknowledged.
    let writes = Mutex::new(Vec::new());
    let (port, outage) = scope(|scope| {
        for writer in 0..WRITERS {
            let (stop, writes) = (&stop, &writes);
            scope.spawn(move || {
                let mut client = router.client();
                for n in
                    (0..u64::MAX).take_while(|_| !stop.load(Relaxed) && start.elapsed() < PATIENCE)
                {
                    let (member, sent) = (format!("{writer}:{n}"), Instant::now());
                    match client.call(cmd!["SADD", "written", member]) {
                        Value::Int(_) => {
                            writes.lock().unwrap().push((member, sent, Instant::now()))
                        }
                        _ => sleep(Duration::from_millis(10)),
                    }
                }
            });
        }
        sleep(Duration::from_secs(1));
        let (port, killed) = (watched.kill_primary(0, cut), Instant::now());
        let first = wait_for("a write to succeed", || {
            let writes = writes.lock().unwrap();
            writes.iter().filter(|write| write.1 > killed).map(|write| write.2).min()
        });
        stop.store(true, Relaxed);
        (port, first - killed)
    });
    watched.bring_back(0, port);
    (outage, writes.into_inner().unwrap().into_iter().map(|write| write.0).collect())
}

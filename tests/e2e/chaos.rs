//! Faults at random moments, under checked traffic, while slots never stop moving.
//!
//! `CHAOS_SEED` fixes the faults and their order, though not the instants at which they land.
//! `make chaos` raises `CHAOS_FAULTS`.

mod churn;
mod failover;

use std::{thread::sleep, time::Duration};

use self::churn::Churn;
use crate::{harness::*, traffic::Traffic};

const KEYS: usize = 3000;
/// With no fsync, a write still reaches the kernel before its reply, and so survives `kill -9`.
const DURABLE: &[&str] = &["--appendonly", "yes", "--appendfsync", "no"];
const FLAGS: &[&str] = &["--backend-timeout=2s"];

/// A process, or the network in front of one.
enum Victim {
    Process(u16),
    Network(Relay),
}

#[test]
fn no_fault_loses_a_write_or_leaves_a_migration_stuck() {
    let (seed, faults) = (setting("CHAOS_SEED", 1), setting("CHAOS_FAULTS", 12));
    println!("CHAOS_SEED={seed}");
    let (mut stack, mut victims) = (Stack::new(), Vec::new());
    let (backends, mut flags) = ([(); 3].map(|()| stack.redis(DURABLE)), Vec::new());
    for (n, backend) in (1..).zip(backends) {
        let relay = stack.relay(backend.port);
        flags.push(format!("--backend={}", relay.address()));
        victims.push((format!("backend {n}"), Victim::Process(backend.port)));
        victims.push((format!("the network of backend {n}"), Victim::Network(relay)));
    }
    let api = stack.admin(0, &[FLAGS, &flags.iter().map(|f| &**f).collect::<Vec<_>>()].concat());
    victims.extend([(); 3].map(|()| ("the control plane".into(), Victim::Process(api.port))));
    let routers = [1, 2].map(|n| {
        let link = stack.relay(api.port);
        let router = stack.router(&[FLAGS, &["--workers=2", "--admin", &link.address()]].concat());
        victims.extend([(); 2].map(|()| (format!("router {n}"), Victim::Process(router.port))));
        victims.push((format!("the link of router {n}"), Victim::Network(link)));
        router
    });
    routers[0].client().fill(KEYS);
    let (traffic, churn) = (Traffic::start(&routers, seed), Churn::start(&api, seed));

    let mut random = fastrand::Rng::with_seed(seed);
    let mut left = faults;
    while left > 0 {
        sleep(Duration::from_millis(random.u64(..400)));
        random.shuffle(&mut victims);
        let together =
            if left > 1 && victims[0].0 != victims[1].0 && random.u8(..3) == 0 { 2 } else { 1 };
        // Some faults outlast the backend timeout, and the wait for a silent router.
        let length = if random.u8(..5) == 0 { random.u64(2000..4500) } else { random.u64(..600) };
        let struck: Vec<_> =
            victims[..together].iter().map(|victim| (victim, random.bool())).collect();
        for &((name, victim), abrupt) in &struck {
            left -= 1;
            println!("fault {}: {} {name} for {length} ms", faults - left, victim.verb(abrupt));
            victim.strike(&mut stack, abrupt);
        }
        sleep(Duration::from_millis(length));
        // A router that starts again may need the others before it is ready.
        for starts_router in [false, true] {
            for &((name, victim), abrupt) in &struck {
                if starts_router == (abrupt && name.starts_with("router")) {
                    victim.heal(&mut stack, abrupt);
                }
            }
        }
        if random.u8(..3) == 0 {
            traffic.wait_for_progress();
            churn.wait_for_progress();
        }
    }

    let migrations = churn.finish();
    let outcome = traffic.finish(&routers);
    routers.iter().for_each(|router| router.client().assert_filled(KEYS));
    wait_until_tidy(&api);
    println!(
        "{faults} faults; {migrations}; {} requests acknowledged and {} with an unknown outcome; \
         no write lost",
        outcome.acknowledged, outcome.errors
    );
}

/// No key is on the wrong shard, and no router or backend disagrees with the map.
fn wait_until_tidy(api: &Api) {
    let mut last = Json::Null;
    wait_until("the check to pass", || {
        let report = api.get("/check");
        if report["ok"] != true && report != last {
            println!("not yet: {report}");
        }
        last = report;
        last["ok"] == true
    });
}

impl Victim {
    fn verb(&self, abrupt: bool) -> &'static str {
        match (self, abrupt) {
            (Self::Process(_), true) => "kill",
            (Self::Process(_), false) => "freeze",
            (Self::Network(_), true) => "cut",
            (Self::Network(_), false) => "stall",
        }
    }

    fn strike(&self, stack: &mut Stack, abrupt: bool) {
        match (self, abrupt) {
            (Self::Process(port), true) => stack.kill(*port),
            (Self::Process(port), false) => stack.process(*port).freeze(),
            (Self::Network(relay), true) => relay.cut(),
            (Self::Network(relay), false) => relay.stall(),
        }
    }

    fn heal(&self, stack: &mut Stack, abrupt: bool) {
        match (self, abrupt) {
            (Self::Process(port), true) => stack.restart(*port),
            (Self::Process(port), false) => stack.process(*port).thaw(),
            (Self::Network(relay), true) => relay.cut(),
            (Self::Network(relay), false) => relay.resume(),
        }
    }
}

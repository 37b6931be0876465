//! Sends the same random commands to Slotwise and to one real Redis while slots move, and expects
//! the same replies. `DIFFERENTIAL_SEED` and `DIFFERENTIAL_COMMANDS` make other and longer runs.

mod generator;
mod templates;

use std::{collections::VecDeque, thread};

use self::generator::{Generator, PINNED_DB, Step, TAGS};
use crate::harness::*;

const LEAST_MIGRATIONS: u64 = 12;
const SHOWN_COMMANDS: usize = 60;

#[test]
fn resp2_replies_are_those_of_one_redis() {
    compare(2);
}

#[test]
fn resp3_replies_are_those_of_one_redis() {
    compare(3);
}

fn compare(protocol: u64) {
    let seed = setting("DIFFERENTIAL_SEED", 1);
    let commands = setting("DIFFERENTIAL_COMMANDS", 15_000);
    println!("DIFFERENTIAL_SEED={seed}");
    let mut stack = Stack::new();
    // A blocking command times out on the server's next tick.
    let [reference, shards @ ..] = [(); 4].map(|()| stack.redis(&["--hz", "500"]));
    stack.backends = shards.into();
    let router = stack.serve(0, &["--pin-db", &PINNED_DB.to_string()]);
    let connect = |port| {
        let mut client = Client::connect(port);
        client.ok(cmd!["HELLO", protocol]);
        client.ok(cmd!["SCRIPT", "LOAD", templates::LOADED_SCRIPT]);
        client.ok(cmd!["FUNCTION", "LOAD", templates::LIBRARY]);
        client
    };
    let mut pair = Pair {
        slotwise: connect(router.port),
        redis: connect(reference.port),
        history: VecDeque::new(),
        sent: 0,
        watched_commits: 0,
    };

    let (api, mut generator) = (stack.api(), Generator::new(seed * 10 + protocol));
    let mut slots = fastrand::Rng::with_seed(seed);
    let mut migrations = 0;
    while pair.sent < commands || migrations < LEAST_MIGRATIONS {
        thread::scope(|scope| {
            let mover = scope.spawn(|| move_a_busy_slot(&api, &mut slots));
            while !mover.is_finished() {
                pair.advance(&mut generator);
            }
        });
        migrations += 1;
        if migrations % 4 == 0 {
            pair.compare_data(&mut generator);
        }
    }
    pair.compare_data(&mut generator);
    assert!(pair.watched_commits > 0, "every watched transaction was aborted");
    let keys = |backend: &Backend| {
        let mut client = backend.client();
        let mut count = |db: u32| client.pipeline([cmd!["SELECT", db], cmd!["DBSIZE"]])[1].int();
        (0..=PINNED_DB).map(&mut count).sum::<i64>()
    };
    assert_eq!(shards.iter().map(keys).sum::<i64>(), keys(&reference), "keys were left behind");
    println!("{} commands, {migrations} migrations", pair.sent);
}

fn move_a_busy_slot(api: &Api, random: &mut fastrand::Rng) {
    let db = if random.u8(..5) == 0 { PINNED_DB } else { 0 };
    let place = api.get(&format!("/locate?db={db}&key={}", random.choice(TAGS).unwrap()));
    let others: Vec<_> =
        ["s1", "s2", "s3"].into_iter().filter(|id| place["shard"] != *id).collect();
    let slot = place["slot"].as_u64().unwrap() as usize;
    api.move_slots(slot, slot, random.choice(others).unwrap());
}

struct Pair {
    slotwise: Client,
    redis: Client,
    history: VecDeque<String>,
    sent: u64,
    watched_commits: u64,
}

impl Pair {
    fn advance(&mut self, generator: &mut Generator) {
        match generator.random.u8(..20) {
            0..3 => self.transaction(generator, false),
            3..5 => self.transaction(generator, true),
            5..12 => self.pipeline(&[generator.command()]),
            _ => {
                let length = generator.random.usize(2..24);
                self.pipeline(&(0..length).map(|_| generator.command()).collect::<Vec<_>>());
            }
        }
    }

    fn pipeline(&mut self, steps: &[Step]) {
        let bytes: Vec<u8> = steps.iter().flat_map(|step| step.command.encode()).collect();
        self.slotwise.send_raw(&bytes);
        self.redis.send_raw(&bytes);
        for step in steps {
            let got = self.slotwise.try_read();
            let got = got.unwrap_or_else(|error| Value::Error(format!("(no reply: {error})")));
            let wanted = self.redis.read();
            self.expect(step, got, wanted);
        }
    }

    fn transaction(&mut self, generator: &mut Generator, watched: bool) {
        if watched {
            self.pipeline(&generator.watch());
        }
        let length = generator.random.usize(..6);
        let queued: Vec<_> = (0..length).map(|_| generator.queued_command()).collect();
        self.pipeline(&[&[Step::exact("MULTI")], &queued[..]].concat());
        if generator.random.u8(..10) == 0 {
            return self.pipeline(&[Step::exact("DISCARD")]);
        }
        let got = self.slotwise.call("EXEC");
        // A hand-over of the watched slot aborts too, so only a missed abort is a fault.
        if watched && got.is_nil() {
            self.redis.ok("DISCARD");
            return self.history.push_back("EXEC  → aborted".into());
        }
        self.watched_commits += u64::from(watched);
        match (got, self.redis.call("EXEC")) {
            (Value::Array(got), Value::Array(wanted)) if got.len() == wanted.len() => {
                self.history.push_back("EXEC, with these replies:".into());
                for (step, (got, wanted)) in queued.iter().zip(got.into_iter().zip(wanted)) {
                    self.expect(step, got, wanted);
                }
            }
            (got, wanted) => self.expect(&Step::exact("EXEC"), got, wanted),
        }
    }

    /// Reads every key of every database. No migration may be running, for the sake of `DBSIZE`.
    fn compare_data(&mut self, generator: &mut Generator) {
        for db in 0..=PINNED_DB {
            self.pipeline(&[generator.select(db), Step::exact("DBSIZE")]);
            let keys = self.redis.scan("");
            assert_eq!(self.slotwise.scan("COUNT 7"), keys, "SCAN of database {db}");
            for key in keys {
                let kind = self.redis.ok(cmd!["TYPE", key]).text();
                self.pipeline(&generator::readings(&key, &kind));
            }
        }
        self.pipeline(&[generator.select(0)]);
    }

    fn expect(&mut self, step: &Step, got: Value, wanted: Value) {
        let (got, wanted) = (step.order.normalize(got), step.order.normalize(wanted));
        assert!(
            got == wanted,
            "after\n{}\nthe command\n  {:?}\ngave\n  {got:?}\nbut Redis gave\n  {wanted:?}",
            Vec::from(self.history.clone()).join("\n"),
            step.command,
        );
        self.sent += 1;
        self.history.push_back(format!("{:?}  → {got:?}", step.command));
        self.history.drain(..self.history.len().saturating_sub(SHOWN_COMMANDS));
    }
}

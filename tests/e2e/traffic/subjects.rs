//! Keys with one writer each, and what that writer knows of them.

use std::collections::BTreeSet;

use fastrand::Rng;

use super::Line;
use crate::harness::*;

pub trait Subject: Send {
    fn step(&mut self, line: &mut Line, random: &mut Rng);
    /// Reads everything back, once the faults are over.
    fn verify(&mut self, client: &mut Client);
}

pub fn all(worker: usize, client: &mut Client) -> Vec<Box<dyn Subject>> {
    let mut subjects: Vec<Box<dyn Subject>> = Vec::new();
    for n in 0..6 {
        let key = |kind: &str| format!("{{{kind}:{worker}:{n}}}");
        client.ok(cmd!["XGROUP", "CREATE", key("stream"), "workers", 0, "MKSTREAM"]);
        subjects.extend::<[Box<dyn Subject>; 5]>([
            Box::new(Register { key: key("register"), ..Default::default() }),
            Box::new(Counter { key: key("counter"), ..Default::default() }),
            Box::new(List { key: key("list"), ..Default::default() }),
            Box::new(Queue { key: key("stream"), ..Default::default() }),
            Box::new(Twins { key: key("twins"), ..Default::default() }),
        ]);
    }
    subjects
}

/// Set, deleted and read. Finds lost writes, stale reads and revived keys.
#[derive(Default)]
struct Register {
    key: String,
    written: i64,
    known: Option<i64>,
    unknown: Vec<Option<i64>>,
}

impl Register {
    fn observe(&mut self, reply: &Value) {
        let value = (!reply.is_nil()).then(|| reply.int());
        if value != self.known {
            let Some(at) = self.unknown.iter().position(|maybe| *maybe == value) else {
                panic!("{} is {value:?}, but {:?} was acknowledged", self.key, self.known)
            };
            self.known = self.unknown.swap_remove(at);
        }
    }
}

impl Subject for Register {
    fn step(&mut self, line: &mut Line, random: &mut Rng) {
        self.written += 1;
        let (write, value) = match random.u8(..4) {
            0 => return line.call(cmd!["GET", self.key]).iter().for_each(|v| self.observe(v)),
            1 => (cmd!["GETDEL", self.key], None),
            _ => (cmd!["SET", self.key, self.written, "GET"], Some(self.written)),
        };
        match line.call(write) {
            Some(before) => {
                self.observe(&before);
                self.known = value;
            }
            None => self.unknown.push(value),
        }
    }

    fn verify(&mut self, client: &mut Client) {
        self.observe(&client.ok(cmd!["GET", self.key]));
    }
}

/// A number that each write raises by one.
#[derive(Default)]
struct Count {
    known: i64,
    unknown: i64,
}

impl Count {
    fn raise(&mut self, key: &str, reply: Option<&Value>) {
        let Some(reply) = reply else { return self.unknown += 1 };
        self.known += 1;
        self.observe(key, reply.int());
    }

    fn observe(&mut self, key: &str, value: i64) {
        let possible = self.known..=self.known + self.unknown;
        assert!(possible.contains(&value), "{key} counts {value}, but must be in {possible:?}");
        self.unknown -= value - self.known;
        self.known = value;
    }
}

/// Raised in pipelines. Finds lost, doubled and reordered writes.
#[derive(Default)]
struct Counter {
    key: String,
    count: Count,
}

impl Subject for Counter {
    fn step(&mut self, line: &mut Line, random: &mut Rng) {
        let length = random.usize(1..6);
        let replies = line.pipeline(vec![cmd!["INCR", self.key]; length]);
        (0..length).for_each(|at| self.count.raise(&self.key, replies.as_ref().map(|r| &r[at])));
    }

    fn verify(&mut self, client: &mut Client) {
        self.count.observe(&self.key, client.ok(cmd!["INCRBY", self.key, 0]).int());
    }
}

/// Only ever appended to.
#[derive(Default)]
struct List {
    key: String,
    written: usize,
    length: Count,
    /// Each item, and the place that its `RPUSH` reported.
    placed: Vec<(usize, usize)>,
}

impl Subject for List {
    fn step(&mut self, line: &mut Line, _: &mut Rng) {
        self.written += 1;
        let length = line.call(cmd!["RPUSH", self.key, self.written]);
        self.length.raise(&self.key, length.as_ref());
        self.placed.extend(length.map(|length| (self.written, length.int() as usize - 1)));
    }

    fn verify(&mut self, client: &mut Client) {
        let items = client.ok(cmd!["LRANGE", self.key, 0, -1]).texts();
        self.length.observe(&self.key, items.len() as i64);
        assert_eq!(BTreeSet::from_iter(&items).len(), items.len(), "{} has doubles", self.key);
        for (item, place) in &self.placed {
            assert_eq!(items[*place], item.to_string(), "item {place} of {}", self.key);
        }
    }
}

/// A stream with a consumer group, whose changes key tracking does not report.
#[derive(Default)]
struct Queue {
    key: String,
    added: Vec<String>,
    delivered: BTreeSet<String>,
    pending: Vec<String>,
    finished: Vec<String>,
}

impl Subject for Queue {
    fn step(&mut self, line: &mut Line, random: &mut Rng) {
        let key = &self.key;
        match random.u8(..3) {
            0 => self.added.extend(line.call(format!("XADD {key} * job 1")).map(|id| id.text())),
            1 => {
                let read =
                    line.call(format!("XREADGROUP GROUP workers me COUNT 1 STREAMS {key} >"));
                if let Some(streams) = read.filter(|streams| !streams.is_nil()) {
                    let id = streams[0][1][0][0].text();
                    assert!(self.delivered.insert(id.clone()), "{key} delivered {id} twice");
                    self.pending.push(id);
                }
            }
            _ => {
                let Some(id) = self.pending.pop() else { return };
                if let Some(count) = line.call(format!("XACK {key} workers {id}")) {
                    assert_eq!(count, 1, "{key} forgot that it delivered {id}");
                    self.finished.push(id);
                }
            }
        }
    }

    fn verify(&mut self, client: &mut Client) {
        let key = &self.key;
        let mut ids = |command: String| -> BTreeSet<String> {
            client.ok(command).items().iter().map(|entry| entry[0].text()).collect()
        };
        let entries = ids(format!("XRANGE {key} - +"));
        let pending = ids(format!("XPENDING {key} workers - + 1000000"));
        assert_eq!(self.added.iter().find(|id| !entries.contains(*id)), None, "lost from {key}");
        assert_eq!(
            self.pending.iter().find(|id| !pending.contains(*id)),
            None,
            "{key}: not pending"
        );
        assert_eq!(
            self.finished.iter().find(|id| pending.contains(*id)),
            None,
            "{key}: pending again"
        );
    }
}

/// Two counters in one slot, raised together by a transaction or by a script that names only one.
#[derive(Default)]
struct Twins {
    key: String,
    count: Count,
}

impl Subject for Twins {
    fn step(&mut self, line: &mut Line, random: &mut Rng) {
        const SCRIPT: &str =
            "return {redis.call('INCR', KEYS[1]), redis.call('INCR', KEYS[1]..'2')}";
        let key = &self.key;
        let commands = match random.bool() {
            true => vec![cmd!["EVAL", SCRIPT, 1, key]],
            false => ["MULTI", &format!("INCR {key}"), &format!("INCR {key}2"), "EXEC"]
                .map(Command::from)
                .into(),
        };
        let both = line.pipeline(commands).and_then(|mut replies| replies.pop());
        if let Some(both) = &both {
            assert_eq!(both[0], both[1], "{key} and its twin differ");
        }
        self.count.raise(key, both.as_ref().map(|both| &both[0]));
    }

    fn verify(&mut self, client: &mut Client) {
        let both = client.ok(format!("MGET {0} {0}2", self.key));
        assert_eq!(both[0], both[1], "{} and its twin differ", self.key);
        self.count.observe(&self.key, if both[0].is_nil() { 0 } else { both[0].int() });
    }
}

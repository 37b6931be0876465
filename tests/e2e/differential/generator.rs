//! Turns templates into commands on a few keys, so that the commands often meet.

use super::templates::{self, Group};
use crate::harness::*;

/// Databases 0 and 1 are ordinary.
pub const PINNED_DB: u32 = 2;
/// At the start, two of these share a shard and the others have one each.
pub const TAGS: [&str; 4] = ["a", "b", "c", "d"];
const KINDS: [&str; 10] =
    ["str", "num", "list", "hash", "set", "zset", "stream", "hll", "geo", "bits"];
/// The year 2100.
const FAR_AWAY: u64 = 4_102_444_800;

#[derive(Clone)]
pub struct Step {
    pub command: Command,
    pub order: Order,
}

/// How much of a reply's order two servers agree on.
#[derive(Clone, Copy)]
pub enum Order {
    Exact,
    Any,
    AnyOfPairs,
}

impl Step {
    pub fn exact(command: impl Into<Command>) -> Self {
        Self { command: command.into(), order: Order::Exact }
    }
}

impl Order {
    pub fn normalize(self, mut value: Value) -> Value {
        match (self, &mut value) {
            (Self::Any, Value::Array(items) | Value::Set(items)) => items.sort(),
            (Self::AnyOfPairs, Value::Array(items)) => items.as_chunks_mut::<2>().0.sort(),
            (Self::AnyOfPairs, Value::Map(pairs)) => pairs.sort(),
            _ => {}
        }
        value
    }
}

pub struct Generator {
    pub random: fastrand::Rng,
    db: u32,
    /// The hash tag of this command's `@` keys.
    tag: &'static str,
    /// Makes stream ids grow, and deadlines differ.
    counter: u64,
}

impl Generator {
    pub fn new(seed: u64) -> Self {
        Self { random: fastrand::Rng::with_seed(seed), db: 0, tag: TAGS[0], counter: 0 }
    }

    pub fn command(&mut self) -> Step {
        match self.random.u16(..3000) {
            0..30 => {
                let db = self.random.u32(..=PINNED_DB);
                self.select(db)
            }
            30 => self.expand_one(&["FLUSHDB (|SYNC|ASYNC)", "SWAPDB 0 1", "SWAPDB 1 0"]),
            31..60 if self.db != PINNED_DB => self.expand_one(templates::BETWEEN_DATABASES),
            60..90 => self.expand_one(templates::MALFORMED),
            _ => self.pick(|_| true),
        }
    }

    pub fn queued_command(&mut self) -> Step {
        if self.random.u8(..40) == 0 {
            return self.expand_one(templates::MALFORMED);
        }
        self.pick(|group| group.in_transactions)
    }

    /// `WATCH`, and perhaps a write to what it watches.
    pub fn watch(&mut self) -> Vec<Step> {
        let key = self.key("num", None);
        let mut steps = vec![Step::exact(cmd!["WATCH", key])];
        if self.random.u8(..3) == 0 {
            steps.push(Step::exact(cmd!["INCR", key]));
        }
        steps
    }

    pub fn select(&mut self, db: u32) -> Step {
        self.db = db;
        Step::exact(cmd!["SELECT", db])
    }

    fn pick(&mut self, allowed: impl Fn(&Group) -> bool) -> Step {
        let groups = templates::GROUPS.iter().filter(|group| allowed(group));
        let weighted: Vec<_> = groups.flat_map(|group| vec![group; group.weight]).collect();
        let group = self.random.choice(weighted).unwrap();
        self.expand_one(group.templates)
    }

    fn expand_one(&mut self, templates: &[&str]) -> Step {
        let template = *self.random.choice(templates).unwrap();
        let (order, mut text) = match template.split_at(1) {
            ("~", rest) => (Order::Any, rest.to_owned()),
            ("%", rest) => (Order::AnyOfPairs, rest.to_owned()),
            _ => (Order::Exact, template.to_owned()),
        };
        while let (Some(open), Some(close)) = (text.find('('), text.find(')')) {
            let choices: Vec<_> = text[open + 1..close].split('|').map(String::from).collect();
            text.replace_range(open..=close, &self.random.choice(choices).unwrap());
        }
        self.tag = self.random.choice(TAGS).unwrap();
        Step { command: Command(text.split_whitespace().map(|w| self.word(w)).collect()), order }
    }

    fn word(&mut self, word: &str) -> Vec<u8> {
        self.counter += 1;
        let text = match word.split_at(1) {
            ("$", kind) if !kind.is_empty() => self.key(kind, None),
            ("@", kind) => self.key(kind, (self.db != PINNED_DB).then_some(self.tag)),
            ("#", "value") => return self.value(),
            ("#", "int") => self.random.i32(-4..8).to_string(),
            ("#", "count") => self.random.u32(1..4).to_string(),
            ("#", "offset") => self.random.u32(..40).to_string(),
            ("#", "float") => (f64::from(self.random.i32(-20..40)) / 4.0).to_string(),
            ("#", "member") => self.random.u32(..9).to_string().replace(['7', '8'], "m"),
            ("#", "id") => format!("{}-0", self.counter),
            ("#", "old-id") => format!("{}-0", self.random.u64(..self.counter)),
            ("#", "deadline") => {
                (FAR_AWAY + (self.random.u64(..100) << 24) + self.counter * 2).to_string()
            }
            ("#", script) => templates::script(script).into(),
            _ => word.into(),
        };
        text.into()
    }

    /// Now and then a key is of the wrong kind, for the error.
    fn key(&mut self, kind: &str, tag: Option<&str>) -> String {
        let any = kind == "key" || self.random.u8(..60) == 0;
        let kind = if any { self.random.choice(KINDS).unwrap() } else { kind };
        assert!(KINDS.contains(&kind), "no kind of key {kind}");
        let tag = tag.unwrap_or_else(|| self.random.choice(TAGS).unwrap());
        format!("{{{tag}}}{kind}{}", self.random.u8(..2))
    }

    fn value(&mut self) -> Vec<u8> {
        match self.random.u8(..40) {
            0 => Vec::new(),
            1 => b"\r\n$-1\r\n\0\xff".into(),
            2 => vec![b'x'; self.random.usize(..40_000)],
            3..15 => self.random.i32(-5..100).to_string().into(),
            _ => (0..self.random.u8(1..9)).map(|_| self.random.u8(b'a'..b'e')).collect(),
        }
    }
}

/// The commands that read all of a key.
pub fn readings(key: &str, kind: &str) -> Vec<Step> {
    let (content, order) = match kind {
        "string" => (cmd!["GET", key], Order::Exact),
        "list" => (cmd!["LRANGE", key, 0, -1], Order::Exact),
        "hash" => (cmd!["HGETALL", key], Order::AnyOfPairs),
        "set" => (cmd!["SMEMBERS", key], Order::Any),
        "zset" => (cmd!["ZRANGE", key, 0, -1, "WITHSCORES"], Order::Exact),
        _ => (cmd!["XRANGE", key, "-", "+"], Order::Exact),
    };
    let rest = [cmd!["EXPIRETIME", key], cmd!["XINFO", "GROUPS", key], cmd!["XPENDING", key, "g"]];
    [Step { command: content, order }].into_iter().chain(rest.map(Step::exact)).collect()
}

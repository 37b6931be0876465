//! Who listens to what.
//!
//! All `PUBLISH` goes to one home shard, whichever slots it has. Each subscriber has a connection
//! of its own there, so Redis's counts are of real subscribers. Keyspace events and scripts'
//! messages arise on any shard; for those, each worker has one feed from every other shard.

mod links;
mod messages;

use std::collections::{BTreeSet, VecDeque};

use foldhash::{HashMap, HashSet};

use crate::backend::LinkRef;

const EVENT_PREFIX: &[u8] = b"__key";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Channel,
    Pattern,
    ShardChannel,
}

#[derive(Default)]
pub struct Subscriptions {
    /// By [`Kind`].
    pub names: [BTreeSet<Vec<u8>>; 3],
    /// `None` while it moves to a new home.
    pub link: Option<LinkRef>,
    /// For changes that the home shard has not yet answered, oldest first.
    pub confirmations: VecDeque<Vec<u8>>,
}

#[derive(Default)]
pub struct Audience {
    /// By [`Kind`].
    listeners: [HashMap<Vec<u8>, HashSet<usize>>; 3],
    pub(super) subscribers: HashSet<usize>,
    /// How many of the names can match keyspace events.
    event_names: usize,
    /// Events for held slots from a shard that does not own them. They are the mover's if the hold
    /// goes on, and clients' if that shard has just become the owner.
    held_events: Vec<(usize, Option<usize>, Vec<u8>)>,
    /// Some connection is still being dialled.
    incomplete: bool,
}

impl Kind {
    pub const ALL: [Self; 3] = [Self::Channel, Self::Pattern, Self::ShardChannel];

    /// The prefix that its commands and messages have.
    pub fn prefix(self) -> &'static str {
        ["", "p", "s"][self as usize]
    }

    fn can_hear_events(self, name: &[u8]) -> bool {
        let fixed = name.split(|byte| b"*?[\\".contains(byte)).next().unwrap_or_default();
        match self {
            Self::Channel => name.starts_with(EVENT_PREFIX),
            Self::Pattern => fixed.starts_with(EVENT_PREFIX) || EVENT_PREFIX.starts_with(fixed),
            Self::ShardChannel => false,
        }
    }
}

impl Subscriptions {
    pub fn counts(&self) -> [usize; 3] {
        self.names.each_ref().map(BTreeSet::len)
    }

    pub fn is_empty(&self) -> bool {
        self.counts() == [0; 3]
    }

    fn hear_events(&self) -> bool {
        Kind::ALL
            .into_iter()
            .any(|kind| self.names[kind as usize].iter().any(|name| kind.can_hear_events(name)))
    }
}

impl Audience {
    pub fn hears_events(&self) -> bool {
        self.event_names > 0
    }

    pub fn drop_held_events(&mut self) {
        self.held_events = Vec::new();
    }

    pub(super) fn remove(&mut self, c: usize) {
        self.subscribers.remove(&c);
        self.held_events.retain(|(_, only, _)| *only != Some(c));
    }

    /// Returns whether the client is the first to listen to this name.
    pub(super) fn join(&mut self, c: usize, kind: Kind, name: &[u8]) -> bool {
        let listeners = self.listeners[kind as usize].entry(name.to_vec()).or_default();
        let first = listeners.insert(c) && listeners.len() == 1;
        self.event_names += usize::from(first && kind.can_hear_events(name));
        first
    }

    /// Returns whether the client was the last.
    pub(super) fn leave(&mut self, c: usize, kind: Kind, name: &[u8]) -> bool {
        let names = &mut self.listeners[kind as usize];
        let last = names
            .get_mut(name)
            .is_some_and(|listeners| listeners.remove(&c) && listeners.is_empty());
        if last {
            names.remove(name);
            self.event_names -= usize::from(kind.can_hear_events(name));
        }
        last
    }
}

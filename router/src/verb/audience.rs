//! Who listens to what, and the connections that bring them their messages.
//!
//! All `PUBLISH` goes to one home shard, whichever slots it has. Each subscriber has a connection
//! of its own there, so Redis's counts are of real subscribers. Keyspace events and scripts'
//! messages arise on any shard; for those, each worker has one feed from every other shard.

use std::collections::{BTreeSet, VecDeque};

use foldhash::{HashMap, HashSet};
use slotwise_resp::{Frame, Protocol, command, encode};
use smallvec::SmallVec;

use super::encoded;
use crate::{
    backend::{Lane, LinkRef, Pending, Use},
    route::{Obstacle, Stop},
    worker::Worker,
};

const EVENT_PREFIX: &[u8] = b"__key";
const MOST_HELD_EVENTS: usize = 100_000;
const NAMES_PER_COMMAND: usize = 1000;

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

/// The database and key that a keyspace event is about.
fn subject<'a>(channel: &'a [u8], message: &'a [u8]) -> Option<(u32, &'a [u8])> {
    let (rest, in_channel) = channel
        .strip_prefix(b"__keyspace@")
        .map(|rest| (rest, true))
        .or(channel.strip_prefix(b"__keyevent@").map(|rest| (rest, false)))?;
    let end = memchr::memmem::find(rest, b"__:")?;
    Some((
        std::str::from_utf8(&rest[..end]).ok()?.parse().ok()?,
        if in_channel { &rest[end + 3..] } else { message },
    ))
}

impl Worker {
    /// Sends `verb` (`subscribe` or `unsubscribe`). Its confirmations are pushes, and are ignored.
    pub(super) fn tell(&mut self, l: usize, kind: Kind, verb: &str, names: &[Vec<u8>]) {
        let verb = format!("{}{verb}", kind.prefix());
        for names in names.chunks(NAMES_PER_COMMAND) {
            let arguments: Vec<&[u8]> =
                [verb.as_bytes()].into_iter().chain(names.iter().map(Vec::as_slice)).collect();
            self.write(l, &encoded(|out| encode::command(out, &arguments)));
        }
    }

    pub(super) fn feeds(&self) -> Vec<usize> {
        self.shards.iter().filter_map(|shard| self.backends[shard.primary].feed).collect()
    }

    /// Opens the feeds that are missing. A shard that is down gets its feed when it is back.
    pub(super) fn open_feeds(&mut self) -> Result<(), Stop> {
        let mut result = Ok(());
        for b in self
            .shards
            .iter()
            .skip(1)
            .map(|shard| shard.primary)
            .filter(|&b| self.backends[b].feed.is_none())
            .collect::<Vec<_>>()
        {
            match self.take_link(b, Lane::PUSHES, Use::Feed) {
                Ok(l) => {
                    self.backends[b].feed = Some(l);
                    self.subscribe_afresh(
                        l,
                        self.audience
                            .listeners
                            .each_ref()
                            .map(|names| names.keys().cloned().collect()),
                    );
                }
                Err(stop @ Stop::Wait(Obstacle::Dial(_))) => result = Err(stop),
                Err(_) => {}
            }
        }
        result
    }

    fn subscribe_afresh(&mut self, l: usize, names: [Vec<Vec<u8>>; 3]) {
        Kind::ALL
            .into_iter()
            .zip(names)
            .for_each(|(kind, names)| self.tell(l, kind, "subscribe", &names));
        if !self.audience.subscribers.is_empty() {
            self.send(l, &command!["PING"], Pending::NOBODY);
        }
    }

    /// On every tick: dials ahead, so that a new subscription takes effect at once.
    pub fn await_subscribers(&mut self) {
        let Some(home) = self.shards.first().map(|shard| shard.primary) else { return };
        let _ = self.open_feeds();
        if let Ok(l) = self.take_link(home, Lane::PUSHES, Use::Idle) {
            self.make_idle(self.link_ref(l));
        }
    }

    /// Puts in place whatever connections the subscribers lack.
    pub fn mend_subscriptions(&mut self) {
        self.audience.incomplete =
            !self.audience.subscribers.is_empty() && self.open_feeds().is_err();
        let is_homeless = |c: &usize| {
            self.clients[*c]
                .subscriptions
                .as_ref()
                .is_some_and(|subscriptions| subscriptions.link.is_none())
        };
        for c in self.audience.subscribers.iter().copied().filter(is_homeless).collect::<Vec<_>>() {
            match self.take_link(self.shards[0].primary, Lane::PUSHES, Use::Subscriber(c)) {
                Ok(l) => {
                    let link = self.link_ref(l);
                    let subscriptions = self.clients[c].subscriptions.get_or_insert_default();
                    subscriptions.link = Some(link);
                    let names =
                        subscriptions.names.each_ref().map(|names| names.iter().cloned().collect());
                    self.subscribe_afresh(l, names);
                }
                Err(Stop::Wait(Obstacle::Dial(_))) => self.audience.incomplete = true,
                Err(_) => self.disconnect(c),
            }
        }
    }

    pub fn subscriptions_are_in_place(&self) -> bool {
        !self.audience.incomplete || self.audience.subscribers.is_empty()
    }

    /// Follows a change of primaries. Under a hold nothing is published, so subscribers can move
    /// unnoticed. Otherwise they may have missed messages, and are disconnected.
    pub fn move_subscriptions(&mut self, old_home: Option<usize>, replaced: &[usize]) {
        let Some(home) = self.shards.first().map(|shard| shard.primary) else { return };
        let map = &self.view.map;
        let unplanned =
            |b: &usize| map.shard(&self.backends[*b].shard).is_some_and(|shard| !shard.held);
        let moves = old_home != Some(home);
        if replaced.iter().any(unplanned) || (moves && unplanned(&home)) {
            self.disconnect_subscribers();
        }
        if moves {
            let subscribers: Vec<usize> = self.audience.subscribers.iter().copied().collect();
            let links: Vec<LinkRef> = subscribers
                .into_iter()
                .filter_map(|c| self.clients[c].subscriptions.as_mut()?.link.take())
                .collect();
            let open: Vec<usize> = links
                .into_iter()
                .filter_map(|link| self.resolve(link))
                .chain(self.backends[home].feed)
                .collect();
            open.into_iter().for_each(|l| self.close_link(l, "is no longer the home of pub/sub"));
        }
        self.mend_subscriptions();
    }

    pub fn disconnect_subscribers(&mut self) {
        self.audience
            .subscribers
            .iter()
            .copied()
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|c| self.disconnect(c));
    }

    /// Sends `PING` on each connection that must be read to its end before the view is acknowledged.
    pub fn ping_event_links(&mut self) -> Vec<usize> {
        let must_drain = |link: &crate::backend::Link| {
            let held = self
                .view
                .map
                .shard(&self.backends[link.backend].shard)
                .is_some_and(|shard| shard.held);
            let hears = |c: usize| {
                self.clients[c]
                    .subscriptions
                    .as_ref()
                    .is_some_and(|subscriptions| subscriptions.hear_events())
            };
            match link.used_for {
                Use::Feed => {
                    held || !link.pending.is_empty()
                        || (self.view.unsettled && self.audience.hears_events())
                }
                Use::Subscriber(c) => {
                    held || (self.view.unsettled && self.audience.hears_events() && hears(c))
                }
                _ => false,
            }
        };
        let links: Vec<usize> =
            self.links.iter().filter(|(_, link)| must_drain(link)).map(|(l, _)| l).collect();
        links.iter().for_each(|&l| self.send(l, &command!["PING"], Pending::NOBODY));
        links
    }

    /// Passes on a push from backend `b`: to one subscriber, or from a feed to all that listen.
    pub fn take_message(&mut self, b: usize, only: Option<usize>, push: Frame<'_>) {
        let mut parts = push.elements().map(|part| part.bytes().unwrap_or_default());
        let (Some(word), Some(name), Some(third)) = (parts.next(), parts.next(), parts.next())
        else {
            return;
        };
        let Some(kind) = Kind::ALL
            .into_iter()
            .find(|kind| word.strip_prefix(kind.prefix().as_bytes()) == Some(b"message"))
        else {
            return;
        };
        let (channel, message) = parts.next().map_or((name, third), |message| (third, message));
        if let Some((db, key)) = subject(channel, message).filter(|_| kind != Kind::ShardChannel)
            && !self
                .backends
                .get(b)
                .and_then(|backend| backend.index)
                .is_some_and(|shard| self.view.shows(shard, db, key))
        {
            if self.view.held.contains(self.view.map.slot_of(db, key))
                && self.audience.held_events.len() < MOST_HELD_EVENTS
            {
                self.audience.held_events.push((b, only, push.0.to_vec()));
            }
            return;
        }
        let listeners: SmallVec<[usize; 4]> = match only {
            Some(c) => [c].into_iter().collect(),
            None => self.audience.listeners[kind as usize]
                .get(name)
                .into_iter()
                .flatten()
                .copied()
                .collect(),
        };
        let mut frame = push.0.to_vec();
        for c in listeners {
            let client = &mut self.clients[c];
            frame[0] = if client.session.protocol() == Protocol::Resp3 { b'>' } else { b'*' };
            client.replies.note_value(message.len());
            match &client.subscriptions {
                // The home shard sent it before it took the changes that are still unconfirmed.
                Some(own) if only.is_some() && !own.confirmations.is_empty() => {
                    client.replies.push_first(&frame)
                }
                _ => client.replies.push(&frame),
            }
            self.flush_soon(c);
            self.limit_unread(c);
        }
    }

    pub fn release_held_events(&mut self) {
        for (b, only, push) in std::mem::take(&mut self.audience.held_events) {
            self.take_message(b, only, Frame(&push));
        }
    }
}

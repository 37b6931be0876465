//! Keeps the subscribers' connections and the feeds open, subscribed, and on the right servers.

use slotwise_resp::{command, encode};

use super::Kind;
use crate::{
    backend::{Lane, Link, LinkRef, Pending, Use},
    route::{Obstacle, Stop},
    verb::encoded,
    worker::Worker,
};

const NAMES_PER_COMMAND: usize = 1000;

impl Worker {
    /// Sends `verb` (`subscribe` or `unsubscribe`). Its confirmations are pushes, and are ignored.
    pub fn tell(&mut self, l: usize, kind: Kind, verb: &str, names: &[Vec<u8>]) {
        let verb = format!("{}{verb}", kind.prefix());
        for names in names.chunks(NAMES_PER_COMMAND) {
            let arguments: Vec<&[u8]> =
                [verb.as_bytes()].into_iter().chain(names.iter().map(Vec::as_slice)).collect();
            self.write(l, &encoded(|out| encode::command(out, &arguments)));
        }
    }

    pub fn feeds(&self) -> Vec<usize> {
        self.shards.iter().filter_map(|shard| self.backends[shard.primary].feed).collect()
    }

    /// Opens the feeds that are missing. A shard that is down gets its feed when it is back.
    pub fn open_feeds(&mut self) -> Result<(), Stop> {
        let mut result = Ok(());
        for shard in 1..self.shards.len() {
            let b = self.shards[shard].primary;
            if self.backends[b].feed.is_some() {
                continue;
            }
            match self.take_link(b, Lane::PUSHES, Use::Feed) {
                Ok(l) => {
                    self.backends[b].feed = Some(l);
                    let listeners = self.audience.listeners.each_ref();
                    self.subscribe_afresh(
                        l,
                        listeners.map(|names| names.keys().cloned().collect()),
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
        self.audience.subscribers.clone().into_iter().for_each(|c| self.disconnect(c));
    }

    /// Sends `PING` on each connection that must be read to its end before a view is acknowledged.
    pub fn ping_event_links(&mut self) -> Vec<usize> {
        let must_drain = |link: &Link| {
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
}

//! Takes on a new view, and acknowledges it once nothing that it forbids is in flight.
//!
//! New requests for held slots wait in their clients' input. Nothing is counted per request:
//! it is enough that the held shards answer all that they were sent before the view arrived.

use std::sync::Arc;

use slotwise_topology::link::Ack;

use crate::{
    backend::{Lane, LinkRef, Use},
    view::View,
    worker::Worker,
};

/// What stands between a view and its acknowledgement.
pub struct Drain {
    /// Backends of the shards that have held slots.
    backends: Vec<usize>,
    /// Connections, each with the count of replies that it must reach.
    links: Vec<(LinkRef, u64)>,
    /// Clients whose tasks were admitted to what is now held.
    tasks: Vec<usize>,
    /// The subscriptions are not yet known to be in place, and their events read.
    events_due: bool,
}

impl Worker {
    pub fn adopt(&mut self, view: Arc<View>) {
        let old_home = self.shards.first().map(|shard| shard.primary);
        let replaced = self.align_backends(&view);
        let old = std::mem::replace(&mut self.view, view);
        self.tally.counts.holds += u64::from(
            self.index == 0
                && !old.map.shards.is_empty()
                && !(&self.view.held - &old.held).is_empty(),
        );
        self.copies.follow(&old, &self.view);
        self.move_subscriptions(old_home, &replaced);
        for l in replaced.into_iter().flat_map(|b| self.links_of(b)).collect::<Vec<_>>() {
            if self.links.contains(l) {
                self.close_link(l, "is no longer the primary");
            }
        }
        for c in self.clients.iter().map(|(c, _)| c).collect::<Vec<_>>() {
            self.show_view(c);
        }
        for b in self.shards.iter().map(|shard| shard.primary).collect::<Vec<_>>() {
            // Dials ahead of the first request. A failure is remembered for that request.
            let _ = self.shared_link(b, Lane::default());
        }
        self.release_held_events();
        self.drain = Some(self.plan_drain());
        self.wake_parked();
    }

    fn show_view(&mut self, c: usize) {
        let client = &mut self.clients[c];
        if let Some(shard) = &client.session.port {
            client.session.caller.port = self.view.position(shard);
            if client.session.caller.port.is_none() {
                self.dismiss(c);
            }
        }
        self.check_watch(c);
        if self.clients[c].task.is_some() {
            self.wake(c);
        }
    }

    fn plan_drain(&self) -> Drain {
        let view = &self.view;
        let is_held = |id| {
            view.map.shard(id).is_some_and(|shard| shard.held || shard.slots.intersects(&view.held))
        };
        let backends: Vec<usize> = self
            .backends
            .iter()
            .filter(|(_, backend)| is_held(&backend.shard))
            .map(|(b, _)| b)
            .collect();
        let links = self
            .links
            .iter()
            .filter(|(_, link)| link.used_for == Use::Shared && backends.contains(&link.backend));
        Drain {
            links: links.map(|(l, _)| self.mark(l)).collect(),
            tasks: self.clients.iter().map(|(c, _)| c).filter(|&c| self.is_in_the_way(c)).collect(),
            backends,
            events_due: true,
        }
    }

    fn mark(&self, l: usize) -> (LinkRef, u64) {
        (self.link_ref(l), self.links[l].queued())
    }

    fn is_in_the_way(&self, c: usize) -> bool {
        let claim = self.clients.get(c).and_then(|client| client.task.as_ref()?.claim.as_ref());
        claim.is_some_and(|claim| claim.conflicts_with(&self.view))
    }

    pub fn acknowledge_if_drained(&mut self) {
        let Some(mut drain) = self.drain.take() else { return };
        if drain.events_due && self.subscriptions_are_in_place() {
            drain.events_due = false;
            drain.links.extend(
                self.ping_event_links().into_iter().map(|l| self.mark(l)).collect::<Vec<_>>(),
            );
        }
        drain.links.retain(|&(link, count)| {
            self.resolve(link).is_some_and(|l| self.links[l].answered < count)
        });
        drain.tasks.retain(|&c| self.is_in_the_way(c));
        // A connection that closed with requests unanswered counts until its server has killed it.
        let has_orphans = |&b: &usize| {
            self.backends.get(b).is_some_and(|backend| {
                backend.primary && backend.index.is_some() && !backend.orphans.is_empty()
            })
        };
        if drain.events_due
            || !drain.links.is_empty()
            || !drain.tasks.is_empty()
            || drain.backends.iter().any(has_orphans)
        {
            self.drain = Some(drain);
            return;
        }
        self.audience.drop_held_events();
        self.hub.acknowledge(
            self.index,
            Ack { epoch: self.view.map.epoch, hears_events: self.audience.hears_events() },
        );
    }
}

//! Gets connections to a backend, and decides what happens to requests while there is none.
//!
//! A request is only ever queued on a connection that is open. Until then it stays in its
//! client's input, so it can still go to another server, and is certain never to have been sent.

use slotwise_resp::{Identity, command};

use super::{Backend, Lane, LinkRef, Pending, Use, link::BACKLOG_BYTES};
use crate::{
    control::dial::{Dial, Dialled},
    route::{Obstacle, Stop},
    worker::{Micros, SECOND, Worker, micros},
};

const FIRST_RETRY: Micros = 50_000;
const LONGEST_RETRY: Micros = 500_000;
const IDLE_LIFE: Micros = 30 * SECOND;
const MOST_IDLE: usize = 256;
const DIALS_AT_ONCE: u32 = 8;

/// The connections of one lane.
#[derive(Default)]
pub struct Pool {
    shared: Option<usize>,
    tracker: Option<usize>,
    idle: Vec<usize>,
    dials: u32,
}

/// The last attempt to reach the backend failed.
pub struct Outage {
    since: Micros,
    why: String,
    retry_at: Micros,
    retry_after: Micros,
}

impl Backend {
    fn pool(&mut self, lane: Lane) -> &mut Pool {
        if self.pools.len() <= lane.index() {
            self.pools.resize_with(lane.index() + 1, Pool::default);
        }
        &mut self.pools[lane.index()]
    }
}

impl Worker {
    /// The connection that this lane's clients share.
    #[inline]
    pub fn shared_link(&mut self, b: usize, lane: Lane) -> Result<usize, Stop> {
        let backend = &self.backends[b];
        if let Some(&Pool { shared: Some(l), .. }) = backend.pools.get(lane.index())
            && backend.orphans.is_empty()
            && self.links[l].pending.len() < self.limits.backend_requests
            && self.links[l].out.len() < BACKLOG_BYTES
        {
            return Ok(l);
        }
        self.find_shared_link(b, lane)
    }

    #[cold]
    fn find_shared_link(&mut self, b: usize, lane: Lane) -> Result<usize, Stop> {
        let backend = &mut self.backends[b];
        match backend.pool(lane).shared.filter(|_| backend.orphans.is_empty()) {
            Some(l) if self.links[l].pending.len() >= self.limits.backend_requests => {
                let (title, limit) = (backend.title(), self.limits.backend_requests);
                Err(format!(
                    "ERR {title} already has {limit} requests waiting; the command was not sent"
                )
                .into())
            }
            Some(_) => Err(Stop::Wait(Obstacle::Backlog(backend.title()))),
            None => {
                let l = self.take_link(b, lane, Use::Shared)?;
                self.backends[b].pool(lane).shared = Some(l);
                Ok(l)
            }
        }
    }

    /// A connection on which reading a key asks to be told when it changes.
    pub fn tracker_link(&mut self, b: usize, db: u32) -> Result<usize, Stop> {
        let lane = Lane { db, ..Lane::PUSHES };
        if let Some(l) = self.backends[b].pool(lane).tracker {
            return Ok(l);
        }
        let l = self.take_link(b, lane, Use::Tracker)?;
        self.backends[b].pool(lane).tracker = Some(l);
        self.send(l, &command!["CLIENT", "TRACKING", "ON"], Pending::NOBODY);
        Ok(l)
    }

    /// An unused connection. If there is none, one is dialled, and the caller waits.
    pub fn take_link(&mut self, b: usize, lane: Lane, used_for: Use) -> Result<usize, Stop> {
        let backend = &mut self.backends[b];
        // While an abandoned connection may still run a write, no newer one is sent.
        if backend.orphans.is_empty()
            && let Some(l) = backend.pool(lane).idle.pop()
        {
            self.links[l].used_for = used_for;
            return Ok(l);
        }
        if let Some(outage) = &backend.outage {
            let title = backend.title();
            return Err(
                if backend.replaceable
                    && self.now - outage.since < micros(self.hub.config.failover_wait)
                {
                    Stop::Wait(Obstacle::Failover(title))
                } else {
                    format!("ERR {title} is unreachable: {}; the command was not sent", outage.why)
                        .into()
                },
            );
        }
        let at_once =
            if matches!(used_for, Use::Lent | Use::Subscriber(_)) { DIALS_AT_ONCE } else { 1 };
        if backend.pool(lane).dials < at_once {
            self.dial(b, lane);
        }
        Err(Stop::Wait(Obstacle::Dial(self.backends[b].title())))
    }

    /// Returns a connection that is in its original state.
    pub fn give_back(&mut self, link: LinkRef) {
        self.make_idle(link);
        self.wake_parked();
    }

    /// Undoes [`Self::take_link`] within one step, so nobody has begun to wait for the connection.
    pub fn make_idle(&mut self, link: LinkRef) {
        let Some(l) = self.resolve(link) else { return };
        let link = &mut self.links[l];
        (link.used_for, link.active_at, link.blocks_for) = (Use::Lent, self.now, 0);
        let idle = &mut self.backends[link.backend].pool(link.lane).idle;
        if link.unblocked || (idle.len() >= MOST_IDLE && link.pending.is_empty()) {
            return self.close_link(l, "was not needed");
        }
        link.used_for = Use::Idle;
        idle.push(l);
    }

    pub(super) fn forget_link(&mut self, b: usize, lane: Lane, l: usize) {
        let backend = &mut self.backends[b];
        backend.feed.take_if(|feed| *feed == l);
        let pool = backend.pool(lane);
        pool.shared.take_if(|shared| *shared == l);
        pool.tracker.take_if(|tracker| *tracker == l);
        pool.idle.retain(|idle| *idle != l);
    }

    pub(super) fn adopt_orphan(&mut self, b: usize, identity: Identity) {
        self.backends[b].orphans.push(identity);
        self.redial(b);
    }

    /// Dials, unless that is under way or it is too soon after a failure.
    fn redial(&mut self, b: usize) {
        let backend = &self.backends[b];
        let due = backend.outage.as_ref().is_none_or(|outage| outage.retry_at <= self.now);
        if due && backend.index.is_some() && backend.pools.iter().all(|pool| pool.dials == 0) {
            self.dial(b, Lane::default());
        }
    }

    fn dial(&mut self, b: usize, lane: Lane) {
        let backend = &mut self.backends[b];
        backend.pool(lane).dials += 1;
        let Backend { serial, primary, was_away, .. } = *backend;
        let dial = Dial {
            shard: backend.shard.clone(),
            endpoint: backend.endpoint.clone(),
            primary,
            lane,
            orphans: backend.orphans.clone(),
            was_away,
        };
        let (hub, index) = (self.hub.clone(), self.index);
        self.hub.runtime.spawn(async move {
            let result = hub.dial(&dial).await.map_err(|error| error.to_string());
            hub.workers[index].send(move |worker| {
                if worker
                    .backends
                    .get(b)
                    .is_some_and(|backend| backend.serial == serial && backend.index.is_some())
                {
                    worker.dialled(b, &dial, result);
                }
            });
        });
    }

    fn dialled(&mut self, b: usize, dial: &Dial, result: Result<Dialled, String>) {
        self.backends[b].pool(dial.lane).dials -= 1;
        match result.and_then(|dialled| {
            self.open_link(b, dial.lane, dialled).map_err(|error| error.to_string())
        }) {
            Ok(l) => {
                let backend = &mut self.backends[b];
                backend.was_away = false;
                backend.orphans.retain(|orphan| !dial.orphans.contains(orphan));
                if backend.outage.take().is_some() && self.index == 0 {
                    tracing::info!(shard = %backend.shard, backend = %backend.endpoint, "backend is reachable again");
                }
                if !backend.orphans.is_empty() {
                    self.redial(b);
                }
                self.give_back(self.link_ref(l));
            }
            Err(why) => self.note_outage(b, why),
        }
        self.mend_subscriptions();
        self.wake_parked();
    }

    fn note_outage(&mut self, b: usize, why: String) {
        let backend = &mut self.backends[b];
        let (since, retry_after) = match &backend.outage {
            Some(outage) => (outage.since, LONGEST_RETRY.min(outage.retry_after * 2)),
            None => {
                tracing::warn!(shard = %backend.shard, backend = %backend.endpoint, worker = self.index, %why, "backend is unreachable");
                (self.now, FIRST_RETRY)
            }
        };
        backend.was_away = true;
        backend.outage = Some(Outage { since, why, retry_at: self.now + retry_after, retry_after });
    }

    /// On every tick: times requests out, closes what is unused, and retries backends that are down.
    pub fn tend_backends(&mut self) {
        let timeout = self.hub.config.backend_timeout;
        let (mut silent, mut unused) = (Vec::new(), Vec::new());
        for (l, link) in &self.links {
            let quiet_for = |since: Micros| self.now - link.active_at.max(since);
            let retired = self.backends[link.backend].index.is_none();
            match link.pending.front() {
                Some(first)
                    if quiet_for(first.sent_at)
                        > micros(timeout).saturating_add(link.blocks_for) =>
                {
                    silent.push(self.link_ref(l))
                }
                None if retired || (link.used_for == Use::Idle && quiet_for(0) > IDLE_LIFE) => {
                    unused.push(l)
                }
                _ => {}
            }
        }
        unused.into_iter().for_each(|l| self.close_link(l, "was not needed"));
        for link in silent {
            if let Some(l) = self.resolve(link) {
                self.note_outage(self.links[l].backend, format!("no answer within {timeout:?}"));
                self.break_link(l, &format!("did not answer within {timeout:?}"));
            }
        }
        let ailing = |backend: &Backend| {
            backend.index.is_none() || backend.outage.is_some() || !backend.orphans.is_empty()
        };
        for b in self
            .backends
            .iter()
            .filter(|(_, backend)| ailing(backend))
            .map(|(b, _)| b)
            .collect::<Vec<_>>()
        {
            self.redial(b);
            if self.backends[b].index.is_none() && self.links_of(b).is_empty() {
                self.publish_tally();
                self.backends.remove(b);
            }
        }
    }
}

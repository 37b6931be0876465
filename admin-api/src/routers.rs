//! The routers that have been in touch, and what each has acknowledged.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use serde::{Deserialize, Serialize};
use slotwise_topology::{
    Epoch, RouterId,
    link::{Ack, RouterInfo},
};
use tokio::{
    sync::watch,
    time::{Instant, sleep, timeout_at},
};

use crate::{Problem, plane::Plane};

/// The longest wait for an acknowledgement. With fencing, a silent router costs under 3 s.
pub const ACK_WAIT: Duration = Duration::from_millis(2500);
/// A router asks at least once a second, so after this much silence it is down.
const DOWN_AFTER: Duration = Duration::from_secs(3);
/// After a start, routers get this long to come back before any is fenced unheard.
const RETURN_GRACE: Duration = Duration::from_millis(1500);
const FORGET_AFTER: Duration = Duration::from_secs(600);
const MAX_ROUTERS: usize = 4096;

#[derive(Clone, Debug, Serialize, Deserialize, utoipa::ToSchema)]
pub struct RouterView {
    pub id: RouterId,
    #[schema(example = "app-1")]
    pub host: String,
    /// The proxy port.
    #[schema(example = "127.0.0.1:6380")]
    pub listen: String,
    #[schema(example = 7100)]
    pub first_cluster_port: u16,
    pub zone: Option<String>,
    #[schema(example = "0.1.0")]
    pub version: String,
    #[schema(example = 2)]
    pub workers: usize,
    /// The epoch of the map that it has acknowledged.
    pub epoch: Epoch,
    /// Milliseconds since it was last heard.
    #[schema(example = 250)]
    pub last_contact_ms: u64,
    pub up: bool,
}

pub struct Routers {
    known: watch::Sender<BTreeMap<RouterId, Known>>,
    grace_until: Instant,
}

struct Known {
    info: RouterInfo,
    ack: Ack,
    heard: Instant,
    /// An epoch that it failed to acknowledge in time. Nobody waits for it until it has.
    missed: Epoch,
}

/// Who had acknowledged an epoch when the wait for it ended.
#[derive(Clone, Debug, Default)]
pub struct Acks {
    pub routers: BTreeSet<RouterId>,
    pub hears_events: bool,
}

impl Known {
    fn is_up(&self) -> bool {
        self.heard.elapsed() < DOWN_AFTER
    }

    fn is_awaited(&self, epoch: Epoch) -> bool {
        self.ack.epoch < epoch && self.ack.epoch >= self.missed && self.is_up()
    }
}

impl Routers {
    /// `restarted` says that routers may exist which this process has not heard from yet.
    pub fn new(restarted: bool) -> Self {
        let grace = if restarted { RETURN_GRACE } else { Duration::ZERO };
        Self { known: watch::Sender::default(), grace_until: Instant::now() + grace }
    }

    /// Returns whether the router is new.
    pub fn register(&self, id: &RouterId, info: RouterInfo) -> Result<bool, Problem> {
        let mut outcome = Ok(false);
        self.known.send_if_modified(|known| {
            if known.contains_key(id) {
                return false;
            }
            // Two processes cannot listen on one address, so this one replaces the other.
            let same_place = |old: &RouterInfo| old.host == info.host && old.listen == info.listen;
            known.retain(|_, old| !same_place(&old.info) || old.is_up());
            if known.len() >= MAX_ROUTERS {
                let why = format!("{MAX_ROUTERS} routers are registered, which is the limit");
                outcome = Err(Problem::unavailable(why));
                return false;
            }
            let (ack, missed) = Default::default();
            known.insert(id.clone(), Known { info, ack, heard: Instant::now(), missed });
            outcome = Ok(true);
            true
        });
        outcome
    }

    pub fn acknowledge(&self, id: &RouterId, ack: Ack) {
        self.known.send_modify(|known| {
            let Some(router) = known.get_mut(id) else { return };
            router.heard = Instant::now();
            if ack.epoch >= router.ack.epoch {
                router.ack = ack;
            }
        });
    }

    pub fn remove(&self, id: &RouterId) -> Option<RouterInfo> {
        let mut gone = None;
        self.known.send_modify(|known| gone = known.remove(id));
        gone.map(|router| router.info)
    }

    pub async fn until_grace_ends(&self) {
        tokio::time::sleep_until(self.grace_until).await;
    }

    /// Waits until every live router has acknowledged `epoch`, or for [`ACK_WAIT`].
    pub async fn wait_for(&self, epoch: Epoch) -> Acks {
        let mut changes = self.known.subscribe();
        let all = changes.wait_for(|known| !known.values().any(|router| router.is_awaited(epoch)));
        if timeout_at(Instant::now() + ACK_WAIT, all).await.is_err() {
            self.known.send_modify(|known| {
                for (id, router) in known.iter_mut().filter(|(_, router)| router.ack.epoch < epoch)
                {
                    tracing::warn!(router = %id, %epoch, "a router has not acknowledged in time");
                    router.missed = router.missed.max(epoch);
                }
            });
        }
        self.acks(epoch)
    }

    pub fn acks(&self, epoch: Epoch) -> Acks {
        let mut acks = Acks::default();
        for (id, router) in self.known.borrow().iter() {
            if router.ack.epoch >= epoch {
                acks.routers.insert(id.clone());
                acks.hears_events |= router.ack.hears_events;
            }
        }
        acks
    }

    pub fn views(&self) -> Vec<RouterView> {
        let view = |(id, router): (&RouterId, &Known)| RouterView {
            id: id.clone(),
            host: router.info.host.clone(),
            listen: router.info.listen.clone(),
            first_cluster_port: router.info.first_cluster_port,
            zone: router.info.zone.clone(),
            version: router.info.version.clone(),
            workers: router.info.workers,
            epoch: router.ack.epoch,
            last_contact_ms: router.heard.elapsed().as_millis() as u64,
            up: router.is_up(),
        };
        let mut views: Vec<_> = self.known.borrow().iter().map(view).collect();
        views.sort_by(|a, b| (&a.host, &a.listen).cmp(&(&b.host, &b.listen)));
        views
    }

    /// Drops the silent routers that a restart has replaced, or that have been gone for long.
    fn forget(&self) -> Vec<RouterInfo> {
        let mut forgotten = Vec::new();
        self.known.send_if_modified(|known| {
            let place = |router: &Known| (router.info.host.clone(), router.info.listen.clone());
            let taken: BTreeSet<_> = known.values().filter(|r| r.is_up()).map(place).collect();
            known.retain(|_, router| {
                let lost = router.heard.elapsed() > FORGET_AFTER;
                forgotten.extend(lost.then(|| router.info.clone()));
                router.is_up() || !(lost || taken.contains(&place(router)))
            });
            false
        });
        forgotten
    }
}

pub async fn report_losses(plane: Arc<Plane>) {
    loop {
        sleep(Duration::from_secs(1)).await;
        for RouterInfo { host, listen, .. } in plane.routers.forget() {
            let text = format!("router {listen} on {host} was dropped after ten silent minutes");
            plane.events.record("router_dropped", text);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ack(epoch: u64) -> Ack {
        Ack { epoch: Epoch(epoch), hears_events: false }
    }

    #[tokio::test]
    async fn a_router_that_missed_an_epoch_is_not_awaited_until_it_catches_up() {
        let (routers, id) = (Routers::new(false), RouterId::from_random(1));
        routers.register(&id, RouterInfo::default()).unwrap();
        assert!(routers.wait_for(Epoch(2)).await.routers.is_empty());
        routers.acknowledge(&id, ack(1));
        assert!(!routers.known.borrow()[&id].is_awaited(Epoch(3)));
        routers.acknowledge(&id, ack(2));
        assert!(routers.known.borrow()[&id].is_awaited(Epoch(3)));
        routers.acknowledge(&id, ack(3));
        routers.acknowledge(&id, ack(2));
        assert!(routers.wait_for(Epoch(3)).await.routers.contains(&id));
    }
}

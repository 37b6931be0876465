//! The backends' side: which servers there are, the connections to each, and their replies.

mod link;
mod pool;
mod quorum;
mod receive;
mod replica;

use std::sync::Arc;

pub use link::{Link, LinkRef, Pending, Recipient, Use};
use pool::{Outage, Pool};
use slotwise_resp::{Identity, Protocol};
use slotwise_topology::{Endpoint, Shard, ShardId};

use crate::{
    stats::CommandTally,
    view::View,
    worker::{Micros, Worker},
};

/// Clients share a connection only if they agree on both of these.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Lane {
    pub db: u32,
    pub protocol: Protocol,
}

/// One server in one role. A replica that is promoted starts afresh, with new connections.
pub struct Backend {
    serial: u64,
    pub shard: ShardId,
    pub endpoint: Endpoint,
    pub primary: bool,
    /// The shard's index in the current view; `None` once the backend has left the map.
    pub index: Option<usize>,
    /// The Sentinels can replace it.
    replaceable: bool,
    /// By [`Lane::index`].
    pools: Vec<Pool>,
    outage: Option<Outage>,
    /// No connection has been made since it was added or last lost one.
    was_away: bool,
    /// Connections that were closed with requests unanswered, and that the server may still run.
    pub orphans: Vec<Identity>,
    /// Carries the subscriptions of all this worker's clients.
    pub feed: Option<usize>,
    readable_since: Option<Micros>,
    pub tally: CommandTally,
}

pub struct ShardBackends {
    pub primary: usize,
    /// The readable ones, each with whether it is in the router's zone.
    replicas: Vec<(usize, bool)>,
    /// This shard's bit in a client's record of where it wrote.
    pub bit: u64,
}

impl Lane {
    /// For pushes, which only RESP3 tells apart from replies.
    pub const PUSHES: Self = Self { db: 0, protocol: Protocol::Resp3 };

    #[inline]
    fn index(self) -> usize {
        self.db as usize * 2 + usize::from(self.protocol == Protocol::Resp3)
    }
}

impl Backend {
    pub fn is_down(&self) -> bool {
        self.outage.is_some()
    }

    /// As errors name it.
    pub fn title(&self) -> String {
        format!("shard {} ({})", self.shard, self.endpoint)
    }
}

impl Worker {
    /// Brings the backends into line with a new view. Returns the primaries that were replaced.
    pub fn align_backends(&mut self, view: &Arc<View>) -> Vec<usize> {
        let starting = self.shards.is_empty();
        let before: Vec<usize> = self
            .backends
            .iter_mut()
            .filter_map(|(b, backend)| backend.index.take().map(|_| b))
            .collect();
        self.shards = view
            .map
            .shards
            .iter()
            .enumerate()
            .map(|(index, shard)| self.backends_of(index, shard, &before, starting))
            .collect();
        let gone = before.into_iter().filter(|&b| self.backends[b].index.is_none());
        gone.filter(|&b| {
            self.backends[b].primary && view.position(&self.backends[b].shard).is_some()
        })
        .collect()
    }

    fn backends_of(
        &mut self,
        index: usize,
        shard: &Shard,
        known: &[usize],
        starting: bool,
    ) -> ShardBackends {
        let primary = self.backend_for(index, shard, &shard.primary, true, known);
        self.backends[primary].replaceable = shard.sentinel.is_some() && !shard.replicas.is_empty();
        let mut replicas = Vec::new();
        for replica in shard.replicas.iter().filter(|replica| replica.readable) {
            let b = self.backend_for(index, shard, &replica.endpoint, false, known);
            // Replicas that were there before this router need no easing in.
            let backend = &mut self.backends[b];
            backend.readable_since = backend.readable_since.filter(|_| !starting);
            replicas.push((b, replica.zone.is_some() && replica.zone == self.hub.config.zone));
        }
        ShardBackends { primary, replicas, bit: 1 << (shard.port_offset % 64) }
    }

    fn backend_for(
        &mut self,
        index: usize,
        shard: &Shard,
        endpoint: &Endpoint,
        primary: bool,
        known: &[usize],
    ) -> usize {
        let same = |backend: &Backend| {
            backend.shard == shard.id && backend.endpoint == *endpoint && backend.primary == primary
        };
        let b = known.iter().copied().find(|&b| same(&self.backends[b])).unwrap_or_else(|| {
            let serial = self.serial();
            self.backends.insert(Backend {
                serial,
                shard: shard.id.clone(),
                endpoint: endpoint.clone(),
                primary,
                index: None,
                replaceable: false,
                pools: Vec::new(),
                outage: None,
                was_away: true,
                orphans: Vec::new(),
                feed: None,
                readable_since: Some(self.now),
                tally: CommandTally::default(),
            })
        });
        self.backends[b].index = Some(index);
        b
    }

    pub fn links_of(&self, backend: usize) -> Vec<usize> {
        self.links.iter().filter(|(_, link)| link.backend == backend).map(|(l, _)| l).collect()
    }
}

//! Lets a task in to all its slots at once.
//!
//! Its later steps pass even if a hold has begun, or the hold would wait for the task and the task
//! for the hold. They use the very connections that were open at admission, so if the router has
//! been fenced meanwhile they fail rather than reach an old owner.

use std::sync::Arc;

use slotwise_topology::Slot;

use super::{Obstacle, Stop};
use crate::{backend::LinkRef, view::View, worker::Worker};

#[derive(Clone, Default)]
pub struct Claim {
    pub slots: Vec<Slot>,
    /// It is for all keys or all shards, so it cannot run beside any hold.
    pub whole: bool,
    pub writes: bool,
    view_serial: u64,
}

impl Claim {
    pub fn on(slots: Vec<Slot>, writes: bool) -> Self {
        Self { slots, writes, ..Self::default() }
    }

    pub fn whole() -> Self {
        Self { whole: true, ..Self::default() }
    }

    pub fn absorb(&mut self, other: &Self) {
        self.slots.extend(&other.slots);
        self.whole |= other.whole;
        self.writes |= other.writes;
    }

    pub fn conflicts_with(&self, view: &View) -> bool {
        (self.whole && self.view_serial < view.serial)
            || self.slots.iter().any(|&slot| view.held.contains(slot))
    }
}

pub struct Admitted {
    pub view: Arc<View>,
    /// For each shard asked for, its shared connection or why there is none.
    links: Vec<(usize, Result<LinkRef, String>)>,
}

impl Admitted {
    pub fn link(&self, shard: usize) -> Result<LinkRef, String> {
        match self.links.binary_search_by_key(&shard, |(shard, _)| *shard) {
            Ok(at) => self.links[at].1.clone(),
            Err(_) => Err("ERR the command was not admitted to that shard".into()),
        }
    }

    pub fn link_to(&self, slot: Slot) -> Result<LinkRef, String> {
        self.link(self.view.owner(slot))
    }

    /// For a command that should run on all its shards or on none.
    pub fn all_reachable(self) -> Result<Self, String> {
        self.links.iter().find_map(|(_, link)| link.clone().err()).map_or(Ok(self), Err)
    }
}

impl Worker {
    /// Admits the client to the claim's slots, to their shards, and to `more_shards`. The caller
    /// then gives the claim to the client's task.
    pub fn admit(
        &mut self,
        c: usize,
        claim: &mut Claim,
        more_shards: impl IntoIterator<Item = usize>,
    ) -> Result<Admitted, Stop> {
        let view = self.view.clone();
        if claim.whole && view.unsettled {
            return Err(Stop::Wait(Obstacle::Keyspace));
        }
        self.check_slots(&claim.slots)?;
        let mut shards: Vec<usize> =
            claim.slots.iter().map(|&slot| view.owner(slot)).chain(more_shards).collect();
        shards.sort_unstable();
        shards.dedup();
        let (lane, mut links, mut wait) = (self.clients[c].session.caller.lane, Vec::new(), None);
        for shard in shards {
            match self
                .check_shard(shard)
                .and_then(|()| self.shared_link(self.shards[shard].primary, lane))
            {
                Ok(l) => links.push((shard, Ok(self.link_ref(l)))),
                Err(Stop::Error(error)) => links.push((shard, Err(error))),
                Err(stop) => wait = Some(stop),
            }
        }
        claim.view_serial = view.serial;
        wait.map_or(Ok(Admitted { view, links }), Err)
    }

    pub fn check_slots(&self, slots: &[Slot]) -> Result<(), Stop> {
        slots
            .iter()
            .find(|&&slot| self.view.held.contains(slot))
            .map_or(Ok(()), |&slot| Err(Stop::Wait(Obstacle::Slot(slot))))
    }

    /// The task has nothing more in flight.
    pub fn release_claim(&mut self, c: usize) {
        let Some(claim) = self.task(c).claim.take() else { return };
        claim.slots.iter().for_each(|&slot| self.tally.count_request(slot, 0));
        match claim {
            Claim { writes: false, .. } => {}
            Claim { whole: true, .. } => self.copies.drop_key(None),
            Claim { slots, .. } => slots.into_iter().for_each(|slot| self.copies.drop_slot(slot)),
        }
    }
}

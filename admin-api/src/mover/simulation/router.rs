//! A model of a router: it follows the map, obeys newer records, and acknowledges when drained.

use std::sync::Arc;

use fastrand::Rng;
use slotwise_topology::{Map, Record, RouterId, Slot, names::router_connection};

use super::{
    SHARDS, SLOTS,
    backend::{Backend, Connection},
    control::Control,
    owner, slots,
};

pub struct Router {
    id: RouterId,
    map: Arc<Map>,
    saved: Arc<Map>,
    /// Oldest first.
    records: Vec<Record>,
    links: [Link; SHARDS],
    cut_off_for: u8,
}

/// Each stage of opening a connection takes a step, so anything may happen between two.
#[derive(Default)]
enum Link {
    #[default]
    Closed,
    Named(u64),
    Read(u64, Option<Record>),
    Confirmed(u64, Arc<Map>),
    Open(u64),
}

impl Router {
    pub fn new(dice: &mut Rng, saved: Arc<Map>) -> Self {
        let (id, map) = (RouterId::from_random(dice.u64(..)), saved.clone());
        Self { id, map, saved, records: Vec::new(), links: Default::default(), cut_off_for: 0 }
    }

    /// The shard for a request, or `None` if it must wait.
    pub fn route(&self, slot: Slot) -> Option<usize> {
        let (mut shard, mut held) = (owner(&self.map, slot), self.map.held.contains(slot));
        for record in self.records.iter().filter(|record| record.epoch > self.map.epoch) {
            let theirs = self.map.shards.iter().position(|other| other.id == record.shard)?;
            if record.owned.contains(slot) {
                (shard, held) = (theirs, record.frozen.contains(slot));
            } else if theirs == shard {
                held = true;
            }
        }
        (!held).then_some(shard)
    }

    pub fn suffer(&mut self, dice: &mut Rng) {
        if dice.bool() {
            *self = Self::new(dice, self.saved.clone());
        }
        self.cut_off_for = dice.u8(..60);
    }

    pub fn act(&mut self, dice: &mut Rng, control: &mut Control, backends: &mut [Backend]) {
        self.cut_off_for = self.cut_off_for.saturating_sub(1);
        let in_touch = self.cut_off_for == 0 && control.is_up();
        match dice.u8(..16) {
            0..3 if in_touch => self.learn_map(control.map.clone()),
            3..6 if in_touch && self.is_drained(backends) => {
                control.acknowledge(&self.id, self.map.epoch)
            }
            6 => self.saved = self.map.clone(),
            7 => self.learn_record(backends[dice.usize(..SHARDS)].record.clone()),
            _ => {
                let slot = Slot::wrapping(dice.usize(..SLOTS));
                let Some(shard) = self.route(slot) else { return };
                let confirmation = in_touch.then_some(&control.map);
                for _ in 0..dice.u8(1..4) {
                    if self.route(slot) == Some(shard) {
                        self.advance(dice, shard, &mut backends[shard], slot, confirmation);
                    }
                }
            }
        }
    }

    /// Sends a write, or takes the connection one stage further.
    fn advance(
        &mut self,
        dice: &mut Rng,
        shard: usize,
        backend: &mut Backend,
        slot: Slot,
        confirmation: Option<&Arc<Map>>,
    ) {
        self.links[shard] = match std::mem::take(&mut self.links[shard]) {
            Link::Closed => {
                let (id, name) = (dice.u64(..), router_connection(&self.map.cluster, &self.id));
                backend.connections.insert(id, Connection { name, waiting: Default::default() });
                Link::Named(id)
            }
            Link::Named(id) => Link::Read(id, backend.record.clone()),
            Link::Read(id, None) => {
                confirmation.map_or(Link::Read(id, None), |map| Link::Confirmed(id, map.clone()))
            }
            Link::Read(id, record) => {
                self.learn_record(record);
                Link::Open(id)
            }
            Link::Confirmed(id, map) => {
                self.learn_map(map);
                Link::Open(id)
            }
            Link::Open(id) => backend.connections.get_mut(&id).map_or(Link::Closed, |connection| {
                connection.waiting.push_back((slot, dice.u64(..)));
                Link::Open(id)
            }),
        };
    }

    fn learn_map(&mut self, map: Arc<Map>) {
        if map.epoch > self.map.epoch {
            self.map = map;
        }
    }

    fn learn_record(&mut self, record: Option<Record>) {
        let Some(record) = record else { return };
        if !self
            .records
            .iter()
            .any(|known| known.shard == record.shard && known.epoch >= record.epoch)
        {
            self.records.retain(|known| known.shard != record.shard);
            self.records
                .insert(self.records.partition_point(|known| known.epoch < record.epoch), record);
        }
    }

    fn is_drained(&self, backends: &[Backend]) -> bool {
        let in_flight = |slot: Slot| {
            self.links.iter().zip(backends).any(|(link, backend)| {
                let Link::Open(id) = link else { return false };
                backend
                    .connections
                    .get(id)
                    .is_some_and(|c| c.waiting.iter().any(|(of, _)| *of == slot))
            })
        };
        !slots().any(|slot| self.map.held.contains(slot) && in_flight(slot))
    }
}

//! A model of a server: its keys, its record, and commands that wait on connections.

use std::collections::{BTreeMap, VecDeque};

use fastrand::Rng;
use slotwise_topology::{Record, Slot, SlotSet};

use super::{SLOTS, slots};
use crate::backend::keeper::is_outdated;

#[derive(Default)]
pub struct Backend {
    pub keys: [Vec<u64>; SLOTS],
    pub record: Option<Record>,
    /// By id. What was sent on one may run long after its router has gone, until it is killed.
    pub connections: BTreeMap<u64, Connection>,
    /// What tracking has reported.
    pub dirty: [bool; SLOTS],
    pub has_evicted: bool,
    full: bool,
}

pub struct Connection {
    pub name: String,
    pub waiting: VecDeque<(Slot, u64)>,
}

impl Backend {
    pub fn run_one(&mut self, dice: &mut Rng) -> Option<(Slot, u64)> {
        let busy =
            self.connections.values_mut().filter(|connection| !connection.waiting.is_empty());
        let (slot, write) = dice.choice(busy.collect::<Vec<_>>())?.waiting.pop_front()?;
        self.keys[slot.index()].push(write);
        self.dirty[slot.index()] = true;
        Some((slot, write))
    }

    pub fn write_record(&mut self, wanted: Record) {
        if self.record.clone().is_none_or(|found| is_outdated(found, &wanted)) {
            self.record = (!self.full).then_some(wanted);
        }
    }

    /// Keys that are evicted after the last check are lost like any others of their new owner,
    /// which is no fault of the hand-over. So none are while it is `deciding`.
    pub fn suffer(&mut self, dice: &mut Rng, owned: &SlotSet, deciding: bool) {
        match dice.u8(..4) {
            0 => self.full = !self.full,
            1 => self.connections.clear(),
            2 => self.record = None,
            _ if deciding => {}
            _ => {
                slots()
                    .filter(|slot| !owned.contains(*slot))
                    .for_each(|slot| self.keys[slot.index()].clear());
                self.has_evicted = true;
            }
        }
    }
}

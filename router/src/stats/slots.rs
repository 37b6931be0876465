//! Requests and bytes for each slot.
//!
//! The table is too large to stay in cache, and a miss for each request cost a tenth of the request
//! path. So counts are noted in order and added in bulk, where the misses overlap.

use slotwise_topology::{SLOT_COUNT, Slot};

const NOTES: usize = 512;

pub struct SlotLoads {
    /// Slot, requests and bytes.
    notes: [(Slot, u16, u32); NOTES],
    noted: usize,
    table: Box<[[u32; 2]; SLOT_COUNT]>,
}

impl Default for SlotLoads {
    fn default() -> Self {
        Self { notes: [Default::default(); NOTES], noted: 0, table: Box::new([[0; 2]; SLOT_COUNT]) }
    }
}

impl SlotLoads {
    #[inline]
    pub fn count(&mut self, slot: Slot, requests: u16, bytes: usize) {
        self.notes[self.noted % NOTES] = (slot, requests, bytes as u32);
        self.noted += 1;
        if self.noted == NOTES {
            self.add_notes();
        }
    }

    #[inline(never)]
    fn add_notes(&mut self) {
        for &(slot, requests, bytes) in &self.notes[..std::mem::take(&mut self.noted)] {
            let load = &mut self.table[slot.index()];
            *load = [load[0].wrapping_add(requests.into()), load[1].saturating_add(bytes)];
        }
    }

    pub fn drain_into(&mut self, totals: &mut Vec<[u64; 2]>) {
        self.add_notes();
        totals.resize(SLOT_COUNT, [0; 2]);
        for (total, load) in totals.iter_mut().zip(self.table.iter_mut()) {
            let [requests, bytes] = std::mem::take(load);
            *total = [total[0] + u64::from(requests), total[1] + u64::from(bytes)];
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_count_arrives_once() {
        let (mut loads, mut totals) = (SlotLoads::default(), Vec::new());
        (0..1300).for_each(|at| loads.count(Slot::wrapping(at % 2), 1, 10));
        loads.drain_into(&mut totals);
        loads.drain_into(&mut totals);
        assert_eq!(totals[..3], [[650, 6500], [650, 6500], [0, 0]]);
    }
}

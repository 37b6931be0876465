//! `balanced`: the fewest moves that give each shard its weight's share of the slots.

use std::cmp::Reverse;

use super::layout::{Layout, total_weight};
use crate::{SLOT_COUNT, Slot, SlotSet};

/// One range for each of `count` new shards, cut where `redis-cli --cluster create` cuts.
pub fn initial_split(count: usize) -> Vec<SlotSet> {
    let start = |at: usize| (2 * at * SLOT_COUNT + count) / (2 * count);
    (0..count).map(|at| (start(at)..start(at + 1)).map(Slot::wrapping).collect()).collect()
}

pub fn place(current: &Layout) -> Vec<usize> {
    let counts = current.counts();
    let quotas = quotas(current, &counts);
    let surplus = counts.iter().zip(quotas).map(|(&has, due)| has as isize - due as isize);
    let mut trade = Trade { owners: current.owners.clone(), surplus: surplus.collect() };

    // Moving a border makes no new range, so that comes first.
    (1..SLOT_COUNT).for_each(|slot| trade.give(slot, trade.owners[slot - 1]));
    (1..SLOT_COUNT).rev().for_each(|slot| trade.give(slot - 1, trade.owners[slot]));

    let mut taker = 0;
    for slot in trade.spare_slots() {
        while trade.surplus[taker] >= 0 {
            taker += 1;
        }
        trade.give(slot, taker);
    }
    trade.owners
}

/// Shares rounded to whole slots. Shards that already have the odd slot are rounded up first.
fn quotas(current: &Layout, counts: &[usize]) -> Vec<usize> {
    let total = total_weight(&current.members);
    let scaled = |at: usize| current.members[at].weight as usize * SLOT_COUNT;
    let mut quotas: Vec<usize> = (0..counts.len()).map(|at| scaled(at) / total).collect();
    let mut inexact: Vec<usize> = (0..counts.len()).filter(|&at| scaled(at) % total > 0).collect();
    inexact.sort_by_key(|&at| (counts[at] <= quotas[at], Reverse(scaled(at) % total)));
    let odd = SLOT_COUNT - quotas.iter().sum::<usize>();
    inexact.into_iter().take(odd).for_each(|at| quotas[at] += 1);
    quotas
}

struct Trade {
    owners: Vec<usize>,
    /// Slots above the quota; negative for a shard that needs more.
    surplus: Vec<isize>,
}

impl Trade {
    /// Moves the slot if its owner has too many and `taker` too few.
    fn give(&mut self, slot: usize, taker: usize) {
        let giver = self.owners[slot];
        if self.surplus[giver] > 0 && self.surplus[taker] < 0 {
            self.owners[slot] = taker;
            self.surplus[giver] -= 1;
            self.surplus[taker] += 1;
        }
    }

    /// The slots that must still go, in ascending order. Shards part with their shortest ranges.
    fn spare_slots(&self) -> Vec<usize> {
        let slots: Vec<usize> = (0..SLOT_COUNT).collect();
        let mut ranges: Vec<&[usize]> =
            slots.chunk_by(|&a, &b| self.owners[a] == self.owners[b]).collect();
        ranges.sort_by_key(|range| range.len());
        let mut surplus = self.surplus.clone();
        let mut spare = Vec::new();
        for range in ranges {
            let left = &mut surplus[self.owners[range[0]]];
            let count = range.len().min((*left).max(0).unsigned_abs());
            *left -= count as isize;
            spare.extend(&range[range.len() - count..]);
        }
        spare.sort_unstable();
        spare
    }
}

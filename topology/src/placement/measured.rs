//! `load` and `memory`: bring every shard within ε of its share of a measured amount, and move
//! as few bytes as we can find.
//!
//! The exact answer is NP-hard. The few [`heavy`] slots are placed first, since only they can
//! make the goal impossible; the many light ones then [`level`] the shards, best value per byte
//! first.

mod heavy;
mod level;

use super::{Layout, Warning, WarningKind};
use crate::SLOT_COUNT;

/// What moving even an empty slot is taken to cost, so that `load` prefers a few busy slots to
/// many idle ones.
const SLOT_OVERHEAD_BYTES: f64 = 256.0;

const MAX_ROUNDS: usize = 6;

struct Problem<'a> {
    current: &'a Layout,
    /// Per slot: the amount to even out, and the cost of moving it.
    amounts: &'a [f64],
    costs: Vec<f64>,
    /// Per shard: its weight's part of the whole amount.
    shares: Vec<f64>,
    epsilon: f64,
}

pub fn by_load(
    current: &Layout,
    requests: &[f64],
    bytes: Option<&[f64]>,
    epsilon: f64,
    warnings: &mut Vec<Warning>,
) -> Vec<usize> {
    let cost = |slot: usize| bytes.map_or(0.0, |bytes| bytes[slot]) + SLOT_OVERHEAD_BYTES;
    Problem::new(current, requests, (0..SLOT_COUNT).map(cost).collect(), epsilon)
        .solve("requests", warnings)
}

pub fn by_memory(
    current: &Layout,
    bytes: &[f64],
    epsilon: f64,
    warnings: &mut Vec<Warning>,
) -> Vec<usize> {
    let costs = bytes.iter().map(|bytes| bytes.max(1.0)).collect();
    Problem::new(current, bytes, costs, epsilon).solve("data", warnings)
}

impl<'a> Problem<'a> {
    fn new(current: &'a Layout, amounts: &'a [f64], costs: Vec<f64>, epsilon: f64) -> Self {
        let weights = current.weights();
        let per_weight = amounts.iter().sum::<f64>() / weights.iter().sum::<f64>();
        let shares = weights.iter().map(|weight| weight * per_weight).collect();
        Self { current, amounts, costs, shares, epsilon }
    }

    fn solve(&self, what: &str, warnings: &mut Vec<Warning>) -> Vec<usize> {
        let mut layout = self.current.clone();
        // Levelling may shift heavy slots, and with them the targets. Settling here means that
        // a second plan on the same figures moves nothing.
        for _ in 0..MAX_ROUNDS {
            let mut next = layout.clone();
            let floors = heavy::place(self, &mut next.owners);
            next = level::place(self, next, self.targets(&floors));
            if next == layout {
                break;
            }
            layout = next;
        }
        warnings.extend(self.shortfall(&layout, what));
        layout.owners
    }

    /// What each shard should end with: its share, unless heavy slots alone put it above that.
    /// Such a shard keeps little else, and the others divide the rest.
    fn targets(&self, floors: &[f64]) -> Vec<f64> {
        let total: f64 = self.shares.iter().sum();
        let mut full = vec![false; floors.len()];
        loop {
            let sum = |values: &[f64], wanted: bool| -> f64 {
                values.iter().zip(&full).filter(|(_, full)| **full == wanted).map(|(v, _)| v).sum()
            };
            let scale = (total - sum(floors, true)).max(0.0) / sum(&self.shares, false);
            let target = |at: usize| if full[at] { floors[at] } else { self.shares[at] * scale };
            let targets: Vec<f64> = (0..floors.len()).map(target).collect();
            match (0..floors.len()).find(|&at| floors[at] > targets[at] * (1.0 + self.epsilon)) {
                Some(at) => full[at] = true,
                None => return targets,
            }
        }
    }

    /// Says why, if the result is not within ε.
    fn shortfall(&self, layout: &Layout, what: &str) -> Option<Warning> {
        let totals = layout.totals(self.amounts);
        let staying = (0..totals.len()).filter(|&at| self.shares[at] > 0.0);
        let miss = |at: usize| (totals[at] / self.shares[at] - 1.0).abs();
        let worst = staying.max_by(|&a, &b| miss(a).total_cmp(&miss(b)))?;
        if miss(worst) <= self.epsilon + 1e-9 {
            return None;
        }
        let percent = |amount: f64| 100.0 * amount / self.shares.iter().sum::<f64>();
        let goal = format!("within {}% of its share", (self.epsilon * 1000.0).round() / 10.0);
        let slot = (0..SLOT_COUNT).max_by(|&a, &b| self.amounts[a].total_cmp(&self.amounts[b]))?;
        let largest_share = self.shares.iter().copied().fold(0.0, f64::max);
        Some(if self.amounts[slot] > largest_share * (1.0 + self.epsilon) {
            let message = format!(
                "slot {slot} alone has {:.0}% of the {what}, and a slot cannot be split, so no \
                 placement brings every shard {goal}; {} gets that slot and little else",
                percent(self.amounts[slot]),
                layout.members[layout.owners[slot]].id,
            );
            Warning::new(WarningKind::HeavySlot, message)
        } else {
            let message = format!(
                "too few slots have the {what} to bring every shard {goal}: {} ends with {:.1}% \
                 against a share of {:.1}%",
                layout.members[worst].id,
                percent(totals[worst]),
                percent(self.shares[worst]),
            );
            Warning::new(WarningKind::OutOfReach, message)
        })
    }

    fn value_per_byte(&self, slot: usize) -> f64 {
        self.amounts[slot] / self.costs[slot]
    }
}

//! Spreads the slots that are too heavy to level with, so that they overfill no shard by themselves.

use super::Problem;
use crate::SLOT_COUNT;

/// Bounds the search. Lighter slots are left to levelling.
const MAX_HEAVY: usize = 512;

/// A step must lower the fuller of its two shards by this factor, so that noise moves nothing.
const GAIN: f64 = 0.99;

struct Packing<'a> {
    problem: &'a Problem<'a>,
    owners: &'a mut [usize],
    heavy: Vec<usize>,
    /// Per shard, the amount in its heavy slots.
    floors: Vec<f64>,
}

/// Returns each shard's amount in heavy slots.
pub fn place(problem: &Problem<'_>, owners: &mut [usize]) -> Vec<f64> {
    let Problem { amounts, shares, epsilon, .. } = problem;
    let least_share = shares.iter().copied().filter(|&share| share > 0.0).fold(f64::MAX, f64::min);
    let mut heavy: Vec<usize> =
        (0..SLOT_COUNT).filter(|&slot| amounts[slot] > epsilon * least_share).collect();
    heavy.sort_by(|&a, &b| amounts[b].total_cmp(&amounts[a]));
    heavy.truncate(MAX_HEAVY);
    let mut floors = vec![0.0; shares.len()];
    heavy.iter().for_each(|&slot| floors[owners[slot]] += amounts[slot]);

    let mut packing = Packing { problem, owners, heavy, floors };
    for slot in packing.heavy.clone() {
        if shares[packing.owners[slot]] == 0.0 {
            packing.give(slot, packing.roomiest(slot));
        }
    }
    for _ in 0..4 * MAX_HEAVY {
        let overfull = |&at: &usize| shares[at] > 0.0 && packing.fill(at, 0.0) > 1.0 + epsilon;
        let overfull: Vec<usize> = (0..shares.len()).filter(overfull).collect();
        if !overfull.into_iter().any(|at| packing.shed(at) || packing.swap(at)) {
            break;
        }
    }
    (0..shares.len()).map(|at| if shares[at] > 0.0 { packing.floors[at] } else { 0.0 }).collect()
}

impl Packing<'_> {
    /// The shard's heavy slots and `extra`, over its share.
    fn fill(&self, shard: usize, extra: f64) -> f64 {
        (self.floors[shard] + extra) / self.problem.shares[shard]
    }

    fn roomiest(&self, slot: usize) -> usize {
        let fill = |at: usize| self.fill(at, self.problem.amounts[slot]);
        let staying = (0..self.floors.len()).filter(|&at| self.problem.shares[at] > 0.0);
        staying.min_by(|&a, &b| fill(a).total_cmp(&fill(b))).unwrap_or(self.owners[slot])
    }

    fn give(&mut self, slot: usize, taker: usize) {
        self.floors[self.owners[slot]] -= self.problem.amounts[slot];
        self.floors[taker] += self.problem.amounts[slot];
        self.owners[slot] = taker;
    }

    fn slots_of(&self, shard: usize) -> impl Iterator<Item = usize> {
        self.heavy.iter().copied().filter(move |&slot| self.owners[slot] == shard)
    }

    /// Moves one slot off the shard: one that fits elsewhere if there is any, best value first.
    fn shed(&mut self, shard: usize) -> bool {
        let options = self.slots_of(shard).filter_map(|slot| {
            let taker = self.roomiest(slot);
            let fill = self.fill(taker, self.problem.amounts[slot]);
            let fits = fill <= 1.0 + self.problem.epsilon;
            let merit = if fits { self.problem.value_per_byte(slot) } else { -fill };
            (fits || fill < GAIN * self.fill(shard, 0.0)).then_some((merit, slot, taker))
        });
        let best = options.max_by(|a, b| a.0.total_cmp(&b.0));
        best.map(|(_, slot, taker)| self.give(slot, taker)).is_some()
    }

    /// Trades one of the shard's slots for a lighter one.
    fn swap(&mut self, shard: usize) -> bool {
        let amounts = self.problem.amounts;
        let pairs = self
            .slots_of(shard)
            .flat_map(|ours| self.heavy.iter().map(move |&theirs| (ours, theirs)));
        let options = pairs.map(|(ours, theirs)| {
            let shift = amounts[ours] - amounts[theirs];
            (self.fill(shard, -shift).max(self.fill(self.owners[theirs], shift)), ours, theirs)
        });
        match options.min_by(|a, b| a.0.total_cmp(&b.0)) {
            Some((fill, ours, theirs)) if fill < GAIN * self.fill(shard, 0.0) => {
                self.give(ours, self.owners[theirs]);
                self.give(theirs, shard);
                true
            }
            _ => false,
        }
    }
}

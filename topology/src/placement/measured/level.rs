//! Moves slots from shards above their target to shards below, until all are within ε.

use super::{Layout, Problem};
use crate::SLOT_COUNT;

#[derive(Clone)]
struct Levels<'a> {
    problem: &'a Problem<'a>,
    layout: Layout,
    totals: Vec<f64>,
    targets: Vec<f64>,
    /// The shard being filled. It stays the same until it is full, which keeps ranges whole.
    taker: usize,
}

pub fn place(problem: &Problem<'_>, layout: Layout, targets: Vec<f64>) -> Layout {
    let totals = layout.totals(problem.amounts);
    let mut start = Levels { problem, layout, totals, targets, taker: 0 };
    start.drain();

    let mut by_value: Vec<usize> =
        (0..SLOT_COUNT).filter(|&at| problem.amounts[at] > 0.0).collect();
    let mut by_cost = by_value.clone();
    by_value.sort_by(|&a, &b| problem.value_per_byte(b).total_cmp(&problem.value_per_byte(a)));
    by_cost.sort_by(|&a, &b| problem.costs[a].total_cmp(&problem.costs[b]));

    // A slot that does more than is needed may be a bargain or a waste, so try with and without.
    let [bold, careful] = [true, false].map(|overshoot| {
        let mut levels = start.clone();
        levels.lower(&by_value, overshoot);
        levels.lower(&by_cost, true);
        levels.raise(&by_value, overshoot, 1.0);
        levels.raise(&by_cost, true, 1.0 - problem.epsilon);
        levels.lower(&by_cost, true);
        levels.take_back_needless(&by_cost);
        levels
    });
    if careful.score() < bold.score() { careful.layout } else { bold.layout }
}

impl Levels<'_> {
    fn excess(&self, shard: usize) -> f64 {
        self.totals[shard] - self.targets[shard] * (1.0 + self.problem.epsilon)
    }

    fn lack(&self, shard: usize) -> f64 {
        self.targets[shard] * (1.0 - self.problem.epsilon) - self.totals[shard]
    }

    fn give(&mut self, slot: usize, taker: usize) {
        self.totals[self.layout.owners[slot]] -= self.problem.amounts[slot];
        self.totals[taker] += self.problem.amounts[slot];
        self.layout.owners[slot] = taker;
    }

    fn staying(&self) -> impl Iterator<Item = usize> + use<'_> {
        (0..self.totals.len()).filter(|&at| self.problem.shares[at] > 0.0)
    }

    fn most(&self, measure: impl Fn(usize) -> f64) -> usize {
        self.staying().max_by(|&a, &b| measure(a).total_cmp(&measure(b))).unwrap_or(self.taker)
    }

    /// Shards below their band come first, then those below their target.
    fn taker_for(&mut self, amount: f64) -> usize {
        let fits = |at: usize| self.excess(at) + amount <= 0.0;
        let lacking = |at: usize| self.lack(at) > 0.0 && fits(at);
        if !lacking(self.taker) {
            let below = |at: usize| self.totals[at] + amount <= self.targets[at];
            let found = self.staying().find(|&at| lacking(at));
            let found = found.or_else(|| Some(self.taker).filter(|&at| below(at)));
            self.taker = found.unwrap_or_else(|| self.most(|at| -self.excess(at)));
        }
        self.taker
    }

    /// Empties the shards of weight 0. Their unused slots are divided by weight.
    fn drain(&mut self) {
        let Problem { amounts, shares, .. } = self.problem;
        let leaving = (0..SLOT_COUNT).filter(|&slot| shares[self.layout.owners[slot]] == 0.0);
        let (used, unused): (Vec<usize>, Vec<usize>) =
            leaving.partition(|&slot| amounts[slot] > 0.0);
        for slot in used {
            let taker = self.taker_for(amounts[slot]);
            self.give(slot, taker);
        }
        let weights = self.layout.members.iter().map(|member| member.weight as usize);
        let turns: Vec<usize> =
            weights.enumerate().flat_map(|(at, weight)| std::iter::repeat_n(at, weight)).collect();
        for (nth, &slot) in unused.iter().enumerate() {
            self.give(slot, turns[nth * turns.len() / unused.len()]);
        }
    }

    /// Takes slots off the shards that are above their band.
    fn lower(&mut self, slots: &[usize], overshoot: bool) {
        for &slot in slots {
            let (giver, amount) = (self.layout.owners[slot], self.problem.amounts[slot]);
            let needed = self.excess(giver) > if overshoot { 0.0 } else { amount };
            if needed && self.lack(giver) + amount <= 0.0 {
                let taker = self.taker_for(amount);
                if self.excess(taker) + amount <= 0.0 {
                    self.give(slot, taker);
                }
            }
        }
    }

    /// Fills the shards that are below their band, leaving givers `keep` times their target.
    fn raise(&mut self, slots: &[usize], overshoot: bool, keep: f64) {
        for &slot in slots {
            let (giver, amount) = (self.layout.owners[slot], self.problem.amounts[slot]);
            if self.totals[giver] - amount >= self.targets[giver] * keep {
                let taker = self.taker_for(amount);
                let needed = self.lack(taker) > if overshoot { 0.0 } else { amount };
                if needed && self.excess(taker) + amount <= 0.0 {
                    self.give(slot, taker);
                }
            }
        }
    }

    /// Undoes each move that later ones have made needless, dearest first.
    fn take_back_needless(&mut self, by_cost: &[usize]) {
        for &slot in by_cost.iter().rev() {
            let (home, now) = (self.problem.current.owners[slot], self.layout.owners[slot]);
            let amount = self.problem.amounts[slot];
            if home != now && self.excess(home) + amount <= 0.0 && self.lack(now) + amount <= 0.0 {
                self.give(slot, home);
            }
        }
    }

    /// Lower is better: the amount outside the bands, then the cost.
    fn score(&self) -> (f64, f64) {
        let outside = self.staying().map(|at| self.excess(at).max(self.lack(at)).max(0.0));
        let moved = self.problem.current.changed(&self.layout);
        (outside.sum(), moved.map(|slot| self.problem.costs[slot]).sum())
    }
}

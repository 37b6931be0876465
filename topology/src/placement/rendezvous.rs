//! `rendezvous`: every shard draws a lot for every slot, and the best lot wins.

use super::{
    hash,
    layout::{Member, staying_by_id},
};
use crate::SLOT_COUNT;

/// A lot is an exponential waiting time at the rate of the shard's weight. The shortest of such
/// times falls to each shard in proportion to its rate.
pub fn place(members: &[Member]) -> Vec<usize> {
    let mut best = vec![(f64::INFINITY, 0); SLOT_COUNT];
    for (at, member) in staying_by_id(members) {
        let seed = hash::of_shard(&member.id);
        for (slot, best) in best.iter_mut().enumerate() {
            let uniform = ((hash::nth(seed, slot as u64) >> 11) + 1) as f64 / (1u64 << 53) as f64;
            let wait = -uniform.ln() / f64::from(member.weight);
            if wait < best.0 {
                *best = (wait, at);
            }
        }
    }
    best.into_iter().map(|(_, owner)| owner).collect()
}

//! `maglev`: shards take turns to claim entries of a lookup table, each in an order of its own.

use super::{
    hash,
    layout::{Member, staying_by_id},
};
use crate::SLOT_COUNT;

/// A prime, so that every stride visits every entry.
const TABLE: usize = 65537;

struct Claimant {
    member: usize,
    weight: u32,
    /// Grows by `weight` each round. A turn costs the greatest weight.
    credit: u32,
    entry: usize,
    stride: usize,
}

pub fn place(members: &[Member]) -> Vec<usize> {
    let claimant = |(member, Member { id, weight }): (usize, &Member)| {
        let draw = |n, below: usize| (hash::nth(hash::of_shard(id), n) % below as u64) as usize;
        let (entry, stride) = (draw(0, TABLE), draw(1, TABLE - 1) + 1);
        Claimant { member, weight: *weight, credit: 0, entry, stride }
    };
    let mut claimants: Vec<Claimant> = staying_by_id(members).into_iter().map(claimant).collect();
    let price = members.iter().map(|member| member.weight).max().unwrap_or(1);

    let mut table = vec![None; TABLE];
    let mut free = TABLE;
    while free > 0 {
        for claimant in &mut claimants {
            claimant.credit += claimant.weight;
            if claimant.credit < price || free == 0 {
                continue;
            }
            claimant.credit -= price;
            while table[claimant.entry].is_some() {
                claimant.entry = (claimant.entry + claimant.stride) % TABLE;
            }
            table[claimant.entry] = Some(claimant.member);
            free -= 1;
        }
    }
    (0..SLOT_COUNT)
        .filter_map(|slot| table[(hash::of_slot(slot) % TABLE as u64) as usize])
        .collect()
}

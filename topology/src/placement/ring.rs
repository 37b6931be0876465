//! `ring` and `bounded`: consistent hashing with virtual nodes.
//!
//! Slots are hashes already, so they stand evenly round the ring in their own order. Each arc
//! is then a range of slots, which keeps the map short.

use super::{
    PlanError, hash,
    layout::{Member, staying_by_id, total_weight},
};
use crate::SLOT_COUNT;

pub const MAX_POINTS: usize = 4_000_000;

/// Gives each slot to the next point clockwise. With `epsilon`, passes over the points of shards
/// that have reached (1 + ε) times their share.
pub fn place(
    members: &[Member],
    vnodes: u32,
    epsilon: Option<f64>,
) -> Result<Vec<usize>, PlanError> {
    let points = points(members, vnodes)?;
    let total = total_weight(members) as f64;
    let capacity = |member: &Member| {
        let share = f64::from(member.weight) * SLOT_COUNT as f64 / total;
        epsilon.map_or(SLOT_COUNT, |epsilon| (share * (1.0 + epsilon)).max(share.ceil()) as usize)
    };
    let mut room: Vec<usize> = members.iter().map(capacity).collect();

    // Slots ascend and a full shard stays full, so the walk never has to go back.
    let mut next = 0;
    let owners = (0..SLOT_COUNT as u64).map(|slot| {
        let position = slot << (u64::BITS - SLOT_COUNT.ilog2());
        loop {
            let (point, owner) = points[next % points.len()];
            let wrapped = next >= points.len();
            if (wrapped || point >= position) && room[owner] > 0 {
                room[owner] -= 1;
                return owner;
            }
            next += 1;
        }
    });
    Ok(owners.collect())
}

fn points(members: &[Member], vnodes: u32) -> Result<Vec<(u64, usize)>, PlanError> {
    let count = total_weight(members) * vnodes as usize;
    if count > MAX_POINTS {
        return Err(PlanError::RingTooLarge(count));
    }
    let mut points = Vec::with_capacity(count);
    for (at, member) in staying_by_id(members) {
        let seed = hash::of_shard(&member.id);
        points.extend((0..member.weight * vnodes).map(|n| (hash::nth(seed, n.into()), at)));
    }
    points.sort_by_key(|&(point, _)| point);
    Ok(points)
}

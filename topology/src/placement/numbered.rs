//! `jump` and `modulo`, which know shards only by their number in the order added.

use super::{
    hash,
    layout::{Member, staying},
};
use crate::SLOT_COUNT;

pub fn modulo(members: &[Member]) -> Vec<usize> {
    let staying = staying(members);
    (0..SLOT_COUNT).map(|slot| staying[slot % staying.len()].0).collect()
}

pub fn jump(members: &[Member]) -> Vec<usize> {
    let staying = staying(members);
    (0..SLOT_COUNT).map(|slot| staying[last_jump(hash::of_slot(slot), staying.len())].0).collect()
}

/// Jump consistent hashing. A key in bucket `b` is still there among `n` buckets with chance
/// (b + 1) / n, so one uniform draw says at which count it next leaves.
fn last_jump(key: u64, buckets: usize) -> usize {
    let (mut bucket, mut draws) = (0, 0);
    loop {
        let uniform = (hash::nth(key, draws) >> 32) + 1;
        let next = ((bucket + 1) << 32) / uniform;
        if next >= buckets as u64 {
            return bucket as usize;
        }
        (bucket, draws) = (next, draws + 1);
    }
}

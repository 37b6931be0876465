//! The hashes behind the strategies. Changing one would move users' data.

use xxhash_rust::xxh3::xxh3_64;

use crate::ShardId;

pub fn of_shard(id: &ShardId) -> u64 {
    xxh3_64(id.as_str().as_bytes())
}

/// Value number `n` of the SplitMix64 sequence that starts at `seed`.
pub fn nth(seed: u64, n: u64) -> u64 {
    let mut z = seed.wrapping_add(n.wrapping_add(1).wrapping_mul(0x9E37_79B9_7F4A_7C15));
    z = (z ^ (z >> 30)).wrapping_mul(0xBF58_476D_1CE4_E5B9);
    z = (z ^ (z >> 27)).wrapping_mul(0x94D0_49BB_1331_11EB);
    z ^ (z >> 31)
}

pub fn of_slot(slot: usize) -> u64 {
    nth(0, slot as u64)
}

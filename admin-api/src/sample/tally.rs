//! The keys seen so far in one database of one server, and what they say of those not yet seen.

use foldhash::HashMap;
use slotwise_topology::{Slot, SlotSet};

use super::{BigKey, Sizes};
use crate::load::hot_keys::printable;

pub const BIG_KEY_BYTES: f64 = 8.0 * 1024.0 * 1024.0;

/// A slot's own average size counts for half once this many of its keys are seen.
const PRIOR_KEYS: f64 = 10.0;

pub struct Tally {
    unseen_keys: f64,
    slots: HashMap<Slot, Seen>,
}

#[derive(Default)]
struct Seen {
    keys: f64,
    /// Big keys are too rare to say anything of the unseen, so they are kept apart.
    small_bytes: f64,
    big_bytes: f64,
    biggest: Option<BigKey>,
}

impl Tally {
    pub fn new(expected_keys: u64) -> Self {
        Self { unseen_keys: expected_keys as f64, slots: HashMap::default() }
    }

    pub fn count(&mut self, slot: Slot, key: &[u8], bytes: f64) {
        self.unseen_keys = (self.unseen_keys - 1.0).max(0.0);
        let seen = self.slots.entry(slot).or_default();
        seen.keys += 1.0;
        if bytes < BIG_KEY_BYTES {
            seen.small_bytes += bytes;
            return;
        }
        seen.big_bytes += bytes;
        if seen.biggest.as_ref().is_none_or(|other| other.bytes < bytes) {
            seen.biggest = Some(BigKey { name: printable(key), bytes });
        }
    }

    pub fn finish(&mut self) {
        self.unseen_keys = 0.0;
    }

    /// Adds what was seen of `slots`, and their part of the unseen.
    pub fn add_to(&self, sizes: &mut Sizes, slots: &SlotSet) {
        let nothing = Seen::default();
        let each = || slots.iter().map(|slot| (slot, self.slots.get(&slot).unwrap_or(&nothing)));
        let keys: f64 = each().map(|(_, seen)| seen.keys).sum();
        if keys == 0.0 {
            return;
        }
        let mean = keys / slots.len() as f64;
        let mean_bytes = each().map(|(_, seen)| seen.small_bytes).sum::<f64>() / keys;
        let unseen_per_seen =
            self.unseen_keys / self.slots.values().map(|seen| seen.keys).sum::<f64>();
        // By chance alone, counts vary as much as their mean. Only what goes beyond that, as
        // with hash tags, is expected of the unseen keys too.
        let variance =
            each().map(|(_, seen)| (seen.keys - mean).powi(2)).sum::<f64>() / slots.len() as f64;
        let trust = (1.0 - mean / variance).max(0.0);

        for (slot, seen) in each() {
            let unseen = unseen_per_seen * (trust * seen.keys + (1.0 - trust) * mean);
            let key_bytes = (seen.small_bytes + PRIOR_KEYS * mean_bytes) / (seen.keys + PRIOR_KEYS);
            sizes.keys[slot.index()] += seen.keys + unseen;
            sizes.bytes[slot.index()] += seen.small_bytes + seen.big_bytes + unseen * key_bytes;
            if let Some(big) = &seen.biggest
                && sizes.big_keys.get(&slot).is_none_or(|other| other.bytes < big.bytes)
            {
                sizes.big_keys.insert(slot, big.clone());
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What the first 2,000 of a million keys of 100 bytes say.
    fn early(name: impl Fn(u32) -> String) -> Sizes {
        let (mut tally, mut sizes) = (Tally::new(1_000_000), Sizes::default());
        for key in (0..2000).map(name) {
            let bytes = if key == "key:0" { 1e9 } else { 100.0 };
            tally.count(Slot::of(key.as_bytes()), key.as_bytes(), bytes);
        }
        tally.add_to(&mut sizes, &SlotSet::all());
        sizes
    }

    #[test]
    fn an_early_estimate_of_plain_keys_is_even_and_counts_a_big_key_once() {
        let sizes = early(|n| format!("key:{n}"));
        assert!(sizes.keys.iter().all(|keys| (50.0..120.0).contains(keys)));
        assert!((sizes.bytes.iter().sum::<f64>() / 1.1e9 - 1.0).abs() < 0.001);
        assert_eq!(
            sizes.big_keys[&Slot::of(b"key:0")],
            BigKey { name: "key:0".into(), bytes: 1e9 }
        );
    }

    #[test]
    fn an_early_estimate_finds_a_crowded_hash_tag() {
        let sizes = early(|n| if n % 2 == 0 { format!("{{tag}}{n}") } else { format!("key:{n}") });
        assert!((sizes.keys[Slot::of(b"tag").index()] / 500_000.0 - 1.0).abs() < 0.01);
    }
}

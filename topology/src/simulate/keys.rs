//! The keys of a simulation, kept only as totals per slot.

use std::io::Write;

use crate::{SLOT_COUNT, Slot, placement::Measurements};

pub const MAX_GENERATED_KEYS: u64 = 100_000_000;

/// Every key is taken to be this large.
const KEY_BYTES: f64 = 100.0;

#[derive(Clone, Debug, PartialEq)]
pub struct Keys {
    pub(super) counts: Vec<f64>,
    pub(super) requests: Vec<f64>,
    bytes: Vec<f64>,
}

impl Keys {
    /// No keys yet; [`Self::add`] fills it from a list.
    pub fn new() -> Self {
        let zeros = vec![0.0; SLOT_COUNT];
        Self { counts: zeros.clone(), requests: zeros.clone(), bytes: zeros }
    }

    /// `key:1` to `key:<count>`, all equally busy.
    pub fn uniform(count: u64) -> Self {
        Self::zipf(count, 0.0)
    }

    /// The same keys, with requests for `key:n` in proportion to 1 / n^`exponent`.
    pub fn zipf(count: u64, exponent: f64) -> Self {
        let (mut keys, mut name) = (Self::new(), Vec::new());
        for rank in 1..=count.min(MAX_GENERATED_KEYS) {
            name.clear();
            // Writing to a vector cannot fail.
            let _ = write!(name, "key:{rank}");
            keys.add(&name, (rank as f64).powf(-exponent.max(0.0)));
        }
        keys
    }

    /// Counts one key, which gets `requests` in any unit.
    pub fn add(&mut self, key: &[u8], requests: f64) {
        let slot = Slot::of(key).index();
        self.counts[slot] += 1.0;
        self.requests[slot] += requests;
        self.bytes[slot] += KEY_BYTES;
    }

    pub fn is_empty(&self) -> bool {
        self.counts.iter().all(|&count| count == 0.0)
    }

    /// Never 0, so that it can divide.
    pub(super) fn total(&self) -> f64 {
        self.counts.iter().sum::<f64>().max(1.0)
    }

    pub(super) fn measurements(&self) -> Measurements<'_> {
        Measurements { requests_per_sec: Some(&self.requests), bytes: Some(&self.bytes) }
    }
}

impl Default for Keys {
    fn default() -> Self {
        Self::new()
    }
}

//! Finds the hottest keys: workers sample requests, and a decaying Count-Min Sketch counts them.

use std::{hash::BuildHasher, time::Duration};

use foldhash::{HashMap, quality::RandomState};
use slotwise_topology::link::HotKey;

/// With twenty ticks a second, about 1,000 samples a second for each worker.
const SAMPLES_PER_TICK: u64 = 50;
const LONGEST_KEY_BYTES: usize = 4096;
/// Four rows of 4,096 counters: an estimate is too high by at most 0.07% of all requests, with 98%
/// certainty.
const ROWS: usize = 4;
const COLUMN_BITS: usize = 12;
const CANDIDATES: usize = 256;
const REPORTED: usize = 32;
const HALF_LIFE_SECS: f64 = 2.0;
/// A key that is seen less often than this is forgotten.
const LEAST_PER_SEC: f64 = 0.5;

/// Picks one request in `period`, at random distances so that it cannot fall into step with a
/// client's pattern.
pub struct Sampler {
    period: u64,
    countdown: u64,
    /// Database, key, and how many requests the sample stands for.
    samples: Vec<(u32, Vec<u8>, u64)>,
}

impl Default for Sampler {
    fn default() -> Self {
        Self { period: 1, countdown: 1, samples: Vec::new() }
    }
}

impl Sampler {
    #[inline]
    pub fn see(&mut self, db: u32, key: &[u8]) {
        self.countdown -= 1;
        if self.countdown == 0 {
            self.take(db, key);
        }
    }

    #[cold]
    fn take(&mut self, db: u32, key: &[u8]) {
        if key.len() <= LONGEST_KEY_BYTES {
            self.samples.push((db, key.to_vec(), self.period));
            // A sudden burst thins the sample at once.
            if (self.samples.len() as u64).is_multiple_of(SAMPLES_PER_TICK * 2) {
                self.period *= 4;
            }
        }
        self.countdown = fastrand::u64(1..self.period * 2);
    }

    pub fn drain_into(&mut self, hot_keys: &mut HotKeys) {
        let requests: u64 = self.samples.iter().map(|(.., weight)| weight).sum();
        self.period = (requests / SAMPLES_PER_TICK).max(1);
        self.countdown = self.countdown.min(self.period * 2);
        self.samples.drain(..).for_each(|(db, key, weight)| hot_keys.add(db, key, weight as f64));
    }
}

pub struct HotKeys {
    counters: Vec<f64>,
    hasher: RandomState,
    /// The keys with the highest estimates, and the estimate that a key needs to join them.
    candidates: HashMap<(u32, Vec<u8>), f64>,
    threshold: f64,
    /// All requests, and the time that they took, decayed like the counters.
    requests: f64,
    seconds: f64,
}

impl Default for HotKeys {
    fn default() -> Self {
        Self {
            counters: vec![0.0; ROWS << COLUMN_BITS],
            hasher: RandomState::default(),
            candidates: HashMap::default(),
            threshold: 0.0,
            requests: 0.0,
            seconds: 0.0,
        }
    }
}

impl HotKeys {
    fn add(&mut self, db: u32, key: Vec<u8>, weight: f64) {
        let hash = self.hasher.hash_one((db, &key)) as usize;
        let cells: [usize; ROWS] = std::array::from_fn(|row| {
            (row << COLUMN_BITS) + (hash >> (row * COLUMN_BITS)) % (1 << COLUMN_BITS)
        });
        let estimate =
            cells.iter().map(|&cell| self.counters[cell]).fold(f64::MAX, f64::min) + weight;
        // Raising only the counters that are too low keeps the error of other keys small.
        cells.iter().for_each(|&cell| self.counters[cell] = self.counters[cell].max(estimate));
        self.requests += weight;
        if estimate > self.threshold {
            self.candidates.insert((db, key), estimate);
        }
        if self.candidates.len() > CANDIDATES * 2 {
            let mut estimates: Vec<f64> = self.candidates.values().copied().collect();
            self.threshold = *estimates.select_nth_unstable_by(CANDIDATES, |a, b| b.total_cmp(a)).1;
            self.candidates.retain(|_, estimate| *estimate > self.threshold);
        }
    }

    /// The hottest keys, hottest first, and the rate of all keyed requests. Then decays.
    pub fn close_interval(&mut self, interval: Duration) -> (Vec<HotKey>, f64) {
        self.seconds += interval.as_secs_f64().max(1e-3);
        self.candidates.retain(|_, estimate| *estimate / self.seconds >= LEAST_PER_SEC);
        let mut hottest: Vec<_> = self.candidates.iter().collect();
        hottest.sort_by(|a, b| b.1.total_cmp(a.1));
        let hot_key = |((db, key), estimate): (&(u32, Vec<u8>), &f64)| HotKey {
            db: *db,
            key: key.clone(),
            ops_per_sec: estimate / self.seconds,
        };
        let result = (
            hottest.into_iter().take(REPORTED).map(hot_key).collect(),
            self.requests / self.seconds,
        );
        let decay = 0.5f64.powf(interval.as_secs_f64() / HALF_LIFE_SECS);
        let others = [&mut self.threshold, &mut self.requests, &mut self.seconds];
        for count in self.counters.iter_mut().chain(self.candidates.values_mut()).chain(others) {
            *count = if *count < 1e-6 { 0.0 } else { *count * decay };
        }
        result
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// One second of 200,000 requests, of which `hot` gets one in twenty.
    fn second(sampler: &mut Sampler, hot_keys: &mut HotKeys, hot: &[u8]) -> Vec<HotKey> {
        for _ in 0..20 {
            for request in 0..10_000 {
                let cold = fastrand::u32(..1_000_000).to_le_bytes();
                sampler.see(0, if request % 20 == 0 { hot } else { &cold });
            }
            sampler.drain_into(hot_keys);
        }
        hot_keys.close_interval(Duration::from_secs(1)).0
    }

    #[test]
    fn a_key_with_a_twentieth_of_the_traffic_is_named_and_later_forgotten() {
        fastrand::seed(1);
        let (mut sampler, mut hot_keys) = (Sampler::default(), HotKeys::default());
        let first = (0..3).map(|_| second(&mut sampler, &mut hot_keys, b"first")).last().unwrap();
        assert_eq!(first[0].key, b"first");
        assert!((7_500.0..12_500.0).contains(&first[0].ops_per_sec), "{first:?}");
        assert!(first[1].ops_per_sec < 1_000.0, "{first:?}");
        let later = (0..5).map(|_| second(&mut sampler, &mut hot_keys, b"second")).last().unwrap();
        assert_eq!(later[0].key, b"second");
    }
}

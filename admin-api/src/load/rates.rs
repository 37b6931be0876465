//! Exponentially weighted moving averages of each slot's traffic.

use slotwise_topology::SLOT_COUNT;

/// Rates below this count as none, so that an idle cluster ends at zero.
const NEGLIGIBLE_PER_SEC: f64 = 1e-4;

/// A figure for each slot.
#[derive(Clone)]
pub struct Traffic {
    pub requests: Vec<f64>,
    pub bytes: Vec<f64>,
}

impl Default for Traffic {
    fn default() -> Self {
        Self { requests: vec![0.0; SLOT_COUNT], bytes: vec![0.0; SLOT_COUNT] }
    }
}

/// Kept by slot and not by shard, so that a slot's rate follows it to a new owner at once.
pub struct Rates {
    pub per_sec: Traffic,
    time_constant_secs: f64,
}

impl Rates {
    pub fn new(time_constant_secs: f64) -> Self {
        Self { per_sec: Traffic::default(), time_constant_secs }
    }

    /// Takes in the counts of the last `seconds`.
    pub fn update(&mut self, counts: &Traffic, seconds: f64) {
        let kept = (-seconds / self.time_constant_secs).exp();
        let Traffic { requests, bytes } = &mut self.per_sec;
        for (rates, counts) in [(requests, &counts.requests), (bytes, &counts.bytes)] {
            for (rate, count) in rates.iter_mut().zip(counts) {
                let next = *rate * kept + count / seconds * (1.0 - kept);
                *rate = if next < NEGLIGIBLE_PER_SEC { 0.0 } else { next };
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn follows_a_step_at_its_time_constant_and_ends_at_zero() {
        let (mut rates, mut counts) = (Rates::new(4.0), Traffic::default());
        counts.requests[1] = 2000.0;
        (0..2).for_each(|_| rates.update(&counts, 2.0));
        assert_eq!(rates.per_sec.requests[1].round(), 632.0);
        rates.update(&Traffic::default(), 120.0);
        assert_eq!(rates.per_sec.requests[1], 0.0);
    }
}

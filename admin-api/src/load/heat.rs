//! Every slot's traffic over time: five minutes in fine steps and an hour in coarse ones.
//! Full, the two take 16 MB.

use std::{collections::VecDeque, sync::Arc};

use serde::{Deserialize, Serialize};
use slotwise_topology::{Slot, SlotRange};

use super::Traffic;

const COLUMNS: usize = 60;
const FINE_SECS: u32 = 5;
const COARSE_SECS: u32 = 60;

#[derive(Clone, Copy, Debug, Default, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Measure {
    #[default]
    Requests,
    Bytes,
}

/// One step of time, with the slots gathered into bands.
#[derive(Clone, Debug, Serialize, Deserialize, utoipa::ToSchema)]
pub struct HeatColumn {
    /// The end of the step, in milliseconds since 1970.
    #[schema(example = 1797856910000_u64)]
    pub at_ms: u64,
    /// For each band, the rate per second of its busiest slot, so that a hot slot is not
    /// averaged away.
    #[schema(example = json!([12.5, 5200.0]))]
    pub peaks: Vec<f32>,
    /// For each band, which slot that is.
    pub slots: Vec<Slot>,
}

pub struct Heat {
    fine: Tier,
    coarse: Tier,
}

struct Tier {
    step_secs: u32,
    steps: VecDeque<Arc<Step>>,
    open: Traffic,
    open_secs: f64,
}

/// Rates per second and slot. Empty for a step without traffic.
pub struct Step {
    end_ms: u64,
    requests: Box<[f32]>,
    bytes: Box<[f32]>,
}

impl Default for Heat {
    fn default() -> Self {
        let tier = |step_secs| Tier {
            step_secs,
            steps: VecDeque::new(),
            open: Traffic::default(),
            open_secs: 0.0,
        };
        Self { fine: tier(FINE_SECS), coarse: tier(COARSE_SECS) }
    }
}

impl Heat {
    pub fn add(&mut self, counts: &Traffic, seconds: f64, now_ms: u64) {
        self.fine.add(counts, seconds, now_ms);
        self.coarse.add(counts, seconds, now_ms);
    }

    /// The length of a step, and the steps of the last `window_secs`, oldest first.
    pub fn window(&self, window_secs: u32) -> (u32, Vec<Arc<Step>>) {
        let tier =
            if window_secs <= FINE_SECS * COLUMNS as u32 { &self.fine } else { &self.coarse };
        let older = tier.steps.len().saturating_sub(window_secs.div_ceil(tier.step_secs) as usize);
        (tier.step_secs, tier.steps.range(older..).cloned().collect())
    }
}

impl Tier {
    fn add(&mut self, counts: &Traffic, seconds: f64, now_ms: u64) {
        let Traffic { requests, bytes } = &mut self.open;
        for (sums, counts) in [(requests, &counts.requests), (bytes, &counts.bytes)] {
            sums.iter_mut().zip(counts).for_each(|(sum, count)| *sum += count);
        }
        self.open_secs += seconds;
        if self.open_secs.round() < self.step_secs.into() {
            return;
        }
        let (open, seconds) = (std::mem::take(&mut self.open), std::mem::take(&mut self.open_secs));
        let rates = |counts: &[f64]| {
            let counts = if counts.iter().any(|&count| count > 0.0) { counts } else { &[] };
            counts.iter().map(|count| (count / seconds) as f32).collect()
        };
        if self.steps.len() == COLUMNS {
            self.steps.pop_front();
        }
        let step =
            Step { end_ms: now_ms, requests: rates(&open.requests), bytes: rates(&open.bytes) };
        self.steps.push_back(Arc::new(step));
    }
}

impl Step {
    pub fn column(&self, measure: Measure, range: SlotRange, band_slots: usize) -> HeatColumn {
        let rates = match measure {
            Measure::Requests => &self.requests,
            Measure::Bytes => &self.bytes,
        };
        let end = range.last().index() + 1;
        let busiest = |first: usize| {
            let mut best = (0.0, first);
            for slot in first..end.min(first + band_slots).min(rates.len()) {
                if rates[slot] > best.0 {
                    best = (rates[slot], slot);
                }
            }
            ((best.0 * 100.0).round() / 100.0, Slot::wrapping(best.1))
        };
        let (peaks, slots) = (range.first().index()..end).step_by(band_slots).map(busiest).unzip();
        HeatColumn { at_ms: self.end_ms, peaks, slots }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_hot_slot_stays_visible_for_an_hour_and_no_longer() {
        let (mut heat, mut hot) = (Heat::default(), Traffic::default());
        hot.requests[9000] = 60_000.0;
        let peak = |heat: &Heat, window_secs| {
            let oldest = &heat.window(window_secs).1[0];
            let column =
                oldest.column(Measure::Requests, SlotRange::between(Slot::FIRST, Slot::LAST), 128);
            (column.peaks[70], column.slots[70].index())
        };
        heat.add(&hot, 60.0, 0);
        assert_eq!(peak(&heat, 300), (1000.0, 9000));
        (1..60).for_each(|minute| heat.add(&Traffic::default(), 60.0, minute));
        assert_eq!(peak(&heat, 3600), (1000.0, 9000));
        heat.add(&Traffic::default(), 60.0, 60);
        assert_eq!((peak(&heat, 3600).0, heat.coarse.steps.len()), (0.0, COLUMNS));
    }
}

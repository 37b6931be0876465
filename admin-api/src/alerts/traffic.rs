//! Conditions of the traffic and the data: hotspots, imbalance, and a falling hit ratio.

use serde::{Deserialize, Serialize};
use slotwise_topology::{
    Map,
    placement::{Layout, Spread},
};

use super::{Alert, AlertKind};
use crate::{Problem, load::series::Series, plane::Plane, sample, settings::within};

/// Less data than this on the fullest shard is not worth evening out.
const MIN_BYTES: f64 = 16.0 * 1024.0 * 1024.0;
const CLEAR_AT: f64 = 0.8;
const HIT_RATIO_STEP_SECS: usize = 15;
const HIT_RATIO_WINDOW_SECS: usize = 300;
const MIN_LOOKUPS: f64 = 500.0;

/// When alerts are raised.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Thresholds {
    /// A hotspot has this many times the requests of the other shards, weight for weight.
    #[schema(minimum = 1.1, maximum = 1000, example = 2.0)]
    pub hotspot_ratio: f64,
    /// The standard deviation of the shards' requests or data, as a fraction of the mean.
    #[schema(minimum = 0.01, maximum = 100, example = 0.1)]
    pub imbalance: f64,
    /// The fraction by which the hit ratio may fall within five minutes.
    #[schema(minimum = 0.01, maximum = 1, example = 0.2)]
    pub hit_ratio_drop: f64,
    /// Requests count as even while no shard has this many.
    #[schema(minimum = 1, maximum = 1000000000, example = 100)]
    pub min_requests_per_sec: u32,
}

impl Default for Thresholds {
    fn default() -> Self {
        Self { hotspot_ratio: 2.0, imbalance: 0.1, hit_ratio_drop: 0.2, min_requests_per_sec: 100 }
    }
}

impl Thresholds {
    /// What a raised alert must fall below, so that a figure which hovers at its threshold does
    /// not fill the event log.
    pub fn to_clear(&self) -> Self {
        Self {
            hotspot_ratio: 1.0 + (self.hotspot_ratio - 1.0) * CLEAR_AT,
            imbalance: self.imbalance * CLEAR_AT,
            hit_ratio_drop: self.hit_ratio_drop * CLEAR_AT,
            min_requests_per_sec: self.min_requests_per_sec.div_ceil(2),
        }
    }

    pub fn check(&self) -> Result<(), Problem> {
        within("alerts.hotspot_ratio", self.hotspot_ratio, 1.1, 1000.0)?;
        within("alerts.imbalance", self.imbalance, 0.01, 100.0)?;
        within("alerts.hit_ratio_drop", self.hit_ratio_drop, 0.01, 1.0)?;
        within("alerts.min_requests_per_sec", self.min_requests_per_sec, 1, 1_000_000_000)
    }
}

/// Something measured, per shard. A shard with no slots is new or drained, and has weight 0 here.
pub struct Amounts {
    totals: Vec<f64>,
    weights: Vec<f64>,
    /// Below this on every shard, differences are noise.
    floor: f64,
}

impl Amounts {
    pub fn requests(layout: &Layout, per_slot: &[f64], thresholds: &Thresholds) -> Self {
        Self { floor: thresholds.min_requests_per_sec.into(), ..Self::data(layout, per_slot) }
    }

    pub fn data(layout: &Layout, per_slot: &[f64]) -> Self {
        let in_use = |(weight, slots)| if slots > 0 { weight } else { 0.0 };
        let weights = layout.weights().into_iter().zip(layout.counts()).map(in_use).collect();
        Self { totals: layout.totals(per_slot), weights, floor: MIN_BYTES }
    }

    pub fn spread(&self) -> Spread {
        Spread::of(&self.totals, &self.weights)
    }

    pub fn is_uneven(&self, thresholds: &Thresholds) -> bool {
        self.totals.iter().any(|&total| total >= self.floor)
            && self.spread().std_dev > thresholds.imbalance
    }

    /// Each hot shard, with its part of the whole and its share. Comparing a shard with the
    /// others, not with a mean that includes it, lets a ratio of 2 fire with two shards.
    fn hotspots(&self, ratio: f64) -> impl Iterator<Item = (usize, f64, f64)> {
        let (all, all_weight) = (self.totals.iter().sum::<f64>(), self.weights.iter().sum::<f64>());
        self.totals.iter().zip(&self.weights).enumerate().filter_map(
            move |(at, (&own, &weight))| {
                let hot = weight < all_weight
                    && own * (all_weight - weight) > ratio * (all - own) * weight;
                (hot && own >= self.floor).then(|| (at, own / all, weight / all_weight))
            },
        )
    }
}

pub fn conditions(plane: &Plane, map: &Map, thresholds: &Thresholds) -> Vec<Alert> {
    let (layout, sizes) = (Layout::of(map), sample::sizes(plane));
    let readings = plane.meter.read();
    let requests = Amounts::requests(&layout, &readings.recent.per_sec.requests, thresholds);
    let data = Amounts::data(&layout, &sizes.bytes);

    let mut found = Vec::new();
    for (at, part, share) in requests.hotspots(thresholds.hotspot_ratio) {
        let (id, part, share) = (&layout.members[at].id, 100.0 * part, 100.0 * share);
        let message =
            format!("shard {id} serves {part:.0}% of the requests, against a share of {share:.0}%");
        found.push(Alert::warning(AlertKind::Hotspot, id, message));
    }
    for (amounts, subject, strategy) in [(requests, "requests", "load"), (data, "data", "memory")] {
        if amounts.is_uneven(thresholds) {
            let message = format!(
                "the spread of {subject} over the shards is {:.0}% of the mean; try a rebalance by {strategy}",
                100.0 * amounts.spread().std_dev
            );
            found.push(Alert::warning(AlertKind::Imbalance, subject, message));
        }
    }
    if let Some((was, now)) = fallen_hit_ratio(&readings.series, thresholds.hit_ratio_drop) {
        let (was, now) = (100.0 * was, 100.0 * now);
        let message = format!("the hit ratio fell from {was:.0}% to {now:.0}% within five minutes");
        found.push(Alert::warning(AlertKind::HitRatioDrop, "cluster", message));
    }
    found
}

/// The best ratio of the last five minutes and the present one, if that is lower by over `drop`.
fn fallen_hit_ratio(series: &Series, drop: f64) -> Option<(f64, f64)> {
    let stretch = |ago| {
        Some(series.stretch(ago, HIT_RATIO_STEP_SECS)).filter(|s| s.hits + s.misses >= MIN_LOOKUPS)
    };
    let now = stretch(0)?.hit_ratio()?;
    let earlier = (HIT_RATIO_STEP_SECS..=HIT_RATIO_WINDOW_SECS).step_by(5).filter_map(stretch);
    let was = earlier
        .filter(|span| !span.migrating)
        .filter_map(|span| span.hit_ratio())
        .fold(0.0, f64::max);
    (now < was * (1.0 - drop)).then_some((was, now))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::load::series::Span;

    fn amounts(totals: &[f64], weights: &[f64]) -> Amounts {
        Amounts { totals: totals.into(), weights: weights.into(), floor: 100.0 }
    }

    #[test]
    fn a_hotspot_can_fire_with_two_shards_and_allows_for_weights() {
        let hot = |totals: &[f64], weights: &[f64]| -> Vec<usize> {
            amounts(totals, weights).hotspots(2.0).map(|(at, ..)| at).collect()
        };
        assert_eq!(hot(&[300.0, 700.0], &[1.0, 1.0]), [1]);
        assert!(hot(&[400.0, 600.0], &[1.0, 1.0]).is_empty());
        assert!(hot(&[300.0, 700.0], &[1.0, 2.0]).is_empty());
        assert!(hot(&[3.0, 70.0], &[1.0, 1.0]).is_empty());
        assert!(hot(&[700.0, 0.0], &[1.0, 0.0]).is_empty());
    }

    #[test]
    fn imbalance_is_a_deviation_of_over_a_tenth() {
        let uneven =
            |totals: &[f64]| amounts(totals, &[1.0, 1.0, 0.0]).is_uneven(&Thresholds::default());
        assert!(uneven(&[890.0, 1110.0, 0.0]));
        assert!(!uneven(&[910.0, 1090.0, 0.0]));
        assert!(!uneven(&[1.0, 50.0, 0.0]));
    }

    #[test]
    fn an_imbalance_just_under_its_threshold_is_not_yet_cleared() {
        let lingers = |totals: &[f64]| {
            amounts(totals, &[1.0, 1.0]).is_uneven(&Thresholds::default().to_clear())
        };
        assert!(lingers(&[910.0, 1090.0]));
        assert!(!lingers(&[930.0, 1070.0]));
    }

    #[test]
    fn a_fallen_hit_ratio_is_reported_for_five_minutes() {
        let after = |stages: &[(usize, f64, bool)]| {
            let mut series = Series::default();
            for &(seconds, hits, migrating) in stages {
                let span = Span { hits, misses: 100.0 - hits, migrating, ..Span::default() };
                (0..seconds).for_each(|_| series.push(span.clone()));
            }
            fallen_hit_ratio(&series, 0.2)
        };
        assert_eq!(after(&[(60, 90.0, false), (20, 70.0, false)]), Some((0.9, 0.7)));
        assert_eq!(after(&[(60, 90.0, false), (20, 75.0, false)]), None);
        assert_eq!(after(&[(60, 90.0, false), (320, 70.0, false)]), None);
        assert_eq!(after(&[(60, 90.0, true), (20, 70.0, false)]), None);
    }
}

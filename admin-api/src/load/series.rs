//! The whole cluster's figures, second by second, for an hour.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};
use slotwise_topology::link::LATENCY_BOUNDS_US;

pub const HISTORY_SECS: u32 = 3600;
const MAX_POINTS: usize = 150;

/// What happened in one stretch of time.
#[derive(Clone, Debug, Default)]
pub struct Span {
    pub end_ms: u64,
    pub seconds: f64,
    pub requests: f64,
    pub errors: f64,
    pub latency: [f64; LATENCY_BOUNDS_US.len() + 1],
    pub hits: f64,
    pub misses: f64,
    pub keys: u64,
    pub used_memory_bytes: u64,
    /// The mover's reads count as hits, so such a span's hit ratio is too high.
    pub migrating: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Point {
    /// The end of the stretch, in milliseconds since 1970.
    #[schema(example = 1797856910000_u64)]
    pub at_ms: u64,
    #[schema(example = 24000.0)]
    pub requests_per_sec: f64,
    #[schema(example = 0.0)]
    pub errors_per_sec: f64,
    /// Null without requests.
    #[schema(example = 180.0)]
    pub latency_p50_us: Option<f64>,
    #[schema(example = 900.0)]
    pub latency_p99_us: Option<f64>,
    /// Null without reads.
    #[schema(example = 0.97)]
    pub hit_ratio: Option<f64>,
    #[schema(example = 1000000)]
    pub keys: u64,
    #[schema(example = 170000000)]
    pub used_memory_bytes: u64,
}

#[derive(Default)]
pub struct Series {
    spans: VecDeque<Span>,
    pushed: usize,
}

impl Series {
    pub fn push(&mut self, span: Span) {
        if self.spans.len() == HISTORY_SECS as usize {
            self.spans.pop_front();
        }
        self.spans.push_back(span);
        self.pushed += 1;
    }

    /// The `length` ticks that ended `ago` ticks ago, as one span.
    pub fn stretch(&self, ago: usize, length: usize) -> Span {
        let end = self.spans.len().saturating_sub(ago);
        self.spans.range(end.saturating_sub(length)..end).fold(Span::default(), Span::followed_by)
    }

    /// Oldest first. Points keep their borders from call to call, so a chart does not shimmer.
    pub fn points(&self, window_secs: u32) -> Vec<Point> {
        let window = window_secs as usize;
        let step = window.div_ceil(MAX_POINTS).max(1);
        let agos = (self.pushed % step..window.min(self.spans.len())).step_by(step);
        agos.rev().map(|ago| self.stretch(ago, step).point()).collect()
    }
}

impl Span {
    fn followed_by(self, next: &Self) -> Self {
        Self {
            seconds: self.seconds + next.seconds,
            requests: self.requests + next.requests,
            errors: self.errors + next.errors,
            latency: std::array::from_fn(|at| self.latency[at] + next.latency[at]),
            hits: self.hits + next.hits,
            misses: self.misses + next.misses,
            migrating: self.migrating || next.migrating,
            ..*next
        }
    }

    pub fn hit_ratio(&self) -> Option<f64> {
        let lookups = self.hits + self.misses;
        (lookups > 0.0).then(|| self.hits / lookups)
    }

    pub fn point(&self) -> Point {
        let seconds = self.seconds.max(0.001);
        Point {
            at_ms: self.end_ms,
            requests_per_sec: self.requests / seconds,
            errors_per_sec: self.errors / seconds,
            latency_p50_us: self.latency_us(0.5),
            latency_p99_us: self.latency_us(0.99),
            hit_ratio: self.hit_ratio(),
            keys: self.keys,
            used_memory_bytes: self.used_memory_bytes,
        }
    }

    /// Interpolates within the bucket. The open-ended one gives its lower bound.
    fn latency_us(&self, quantile: f64) -> Option<f64> {
        let mut rank = quantile * self.latency.iter().sum::<f64>();
        let mut lower = 0.0;
        for (at, &count) in self.latency.iter().enumerate() {
            let upper = LATENCY_BOUNDS_US.get(at).map_or(lower, |&bound| bound.into());
            if count > 0.0 && rank <= count {
                return Some(lower + (upper - lower) * rank / count);
            }
            (rank, lower) = (rank - count, upper);
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantiles_come_from_the_merged_buckets() {
        let mut series = Series::default();
        for (bucket, count) in [(1, 98.0), (4, 2.0)] {
            let mut span = Span::default();
            span.latency[bucket] = count;
            series.push(span);
        }
        let point = series.stretch(0, 2).point();
        assert_eq!(point.latency_p50_us.map(f64::round), Some(97.0));
        assert_eq!(point.latency_p99_us, Some(768.0));
        assert_eq!(Span::default().point().latency_p50_us, None);
    }

    #[test]
    fn keeps_an_hour_and_gives_it_in_few_points() {
        let mut series = Series::default();
        for second in 1..=7200 {
            series.push(Span {
                end_ms: second * 1000,
                seconds: 1.0,
                requests: 5.0,
                ..Span::default()
            });
        }
        let points = series.points(HISTORY_SECS);
        assert_eq!((series.spans.len(), points.len()), (3600, 150));
        assert_eq!((points[0].at_ms, points[149].at_ms), (3_624_000, 7_200_000));
        assert!(points.iter().all(|point| point.requests_per_sec == 5.0));
    }
}

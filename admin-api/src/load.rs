//! What the routers serve: smoothed rates per slot, the hottest keys, and an hour of history.

pub mod heat;
pub mod hot_keys;
mod lookups;
mod rates;
pub mod series;

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, MutexGuard},
    time::Duration,
};

use slotwise_topology::{RouterId, link};
use tokio::time::{Instant, MissedTickBehavior};

pub use self::rates::{Rates, Traffic};
use self::{
    heat::Heat,
    lookups::Lookups,
    series::{Series, Span},
};
use crate::{
    api::topology::topology,
    clock,
    plane::{Plane, lock},
};

/// A router reports every second. Its last report stands for it this long.
const REPORT_LIFE: Duration = Duration::from_millis(3500);
const MAX_REPORTERS: usize = 4096;
const HOT_KEYS_PER_ROUTER: usize = 128;
/// Quick enough to watch.
const RECENT_SECS: f64 = 4.0;
/// Steady enough to plan by.
const STEADY_SECS: f64 = 20.0;

#[derive(Default)]
pub struct Meter(Mutex<Readings>);

pub struct Readings {
    pub recent: Rates,
    steady: Rates,
    pub heat: Heat,
    pub series: Series,
    /// Reported since the last tick.
    pending: Traffic,
    /// Each router's last report, without its slots.
    reports: HashMap<RouterId, (Instant, link::Load)>,
}

impl Default for Readings {
    fn default() -> Self {
        Self {
            recent: Rates::new(RECENT_SECS),
            steady: Rates::new(STEADY_SECS),
            heat: Heat::default(),
            series: Series::default(),
            pending: Traffic::default(),
            reports: HashMap::new(),
        }
    }
}

impl Meter {
    pub fn read(&self) -> MutexGuard<'_, Readings> {
        lock(&self.0)
    }

    pub fn report(&self, router: &RouterId, mut load: link::Load) {
        let mut readings = self.read();
        for (slot, requests, bytes) in std::mem::take(&mut load.slots) {
            readings.pending.requests[slot.index()] += requests as f64;
            readings.pending.bytes[slot.index()] += bytes as f64;
        }
        load.hot_keys.sort_by(|a, b| b.ops_per_sec.total_cmp(&a.ops_per_sec));
        load.hot_keys.truncate(HOT_KEYS_PER_ROUTER);
        if readings.reports.len() < MAX_REPORTERS || readings.reports.contains_key(router) {
            readings.reports.insert(router.clone(), (Instant::now(), load));
        }
    }
}

impl Readings {
    pub fn reports(&self) -> impl Iterator<Item = (&RouterId, &link::Load)> {
        self.reports.iter().map(|(id, (_, load))| (id, load))
    }

    /// One of the routers' counts, per second, over all of them.
    pub fn per_sec(&self, count: impl Fn(&link::Load) -> u64) -> f64 {
        self.reports().fold(0.0, |sum, (_, load)| sum + per_sec(load, count(load)))
    }

    /// Requests per second and slot: the steady pattern, at the present volume.
    pub fn for_planning(&self) -> Vec<f64> {
        let [steady, recent] =
            [&self.steady, &self.recent].map(|rates| rates.per_sec.requests.iter().sum::<f64>());
        let scale = if recent >= 1.0 && steady > 0.0 { recent / steady } else { 1.0 };
        self.steady.per_sec.requests.iter().map(|rate| rate * scale).collect()
    }

    /// Closes the span since the last tick. `span` has what the backends said of it.
    fn tick(&mut self, mut span: Span) {
        self.reports.retain(|_, (heard, _)| heard.elapsed() < REPORT_LIFE);
        let traffic = std::mem::take(&mut self.pending);
        self.recent.update(&traffic, span.seconds);
        self.steady.update(&traffic, span.seconds);
        self.heat.add(&traffic, span.seconds, span.end_ms);

        // By rate, since one tick may see two reports from a router and the next none.
        span.requests = self.per_sec(|load| load.requests) * span.seconds;
        span.errors = self.per_sec(|load| load.errors) * span.seconds;
        span.hits += self.per_sec(|load| load.copy_hits) * span.seconds;
        let in_bucket = |at| self.per_sec(|load| load.latency.get(at).copied().unwrap_or(0));
        span.latency = std::array::from_fn(|at| in_bucket(at) * span.seconds);
        self.series.push(span);
    }
}

pub fn per_sec(load: &link::Load, count: u64) -> f64 {
    count as f64 * 1000.0 / load.interval_ms.max(1) as f64
}

pub async fn run(plane: Arc<Plane>) {
    let period = Duration::from_secs(1);
    let mut last = Instant::now();
    // A router in this process starts with us. Ticks fall between its reports, not on them.
    let mut ticks = tokio::time::interval_at(last + period / 2, period);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
    let mut lookups = Lookups::default();
    loop {
        ticks.tick().await;
        let seconds = std::mem::replace(&mut last, Instant::now()).elapsed().as_secs_f64();
        let (hits, misses) = lookups.since_last_time(&plane);
        let shards = topology(&plane).shards;
        let span = Span {
            end_ms: clock::now_ms(),
            seconds: seconds.max(0.001),
            hits,
            misses,
            keys: shards.iter().map(|shard| shard.keys).sum(),
            used_memory_bytes: shards.iter().map(|shard| shard.used_memory_bytes).sum(),
            migrating: !plane.migrations.unfinished().is_empty(),
            ..Span::default()
        };
        plane.meter.read().tick(span);
    }
}

#[cfg(test)]
mod tests {
    use slotwise_topology::Slot;

    use super::*;

    #[test]
    fn rates_are_summed_over_routers() {
        let meter = Meter::default();
        for _ in 0..60 {
            for router in [1 << 20, 2 << 20] {
                let slots = vec![(Slot::wrapping(7), 100, 6400)];
                let load =
                    link::Load { interval_ms: 1000, requests: 100, slots, ..Default::default() };
                meter.report(&RouterId::from_random(router), load);
            }
            meter.read().tick(Span { seconds: 1.0, ..Span::default() });
        }
        let readings = meter.read();
        assert_eq!(readings.per_sec(|load| load.requests), 200.0);
        assert_eq!(readings.recent.per_sec.bytes[7].round(), 12_800.0);
        assert_eq!(readings.for_planning()[7].round(), 200.0);
    }

    #[test]
    fn a_tick_that_sees_no_report_leaves_no_gap_in_the_latency() {
        let meter = Meter::default();
        let load = link::Load { interval_ms: 1000, latency: vec![10], ..Default::default() };
        meter.report(&RouterId::from_random(1), load);
        (0..2).for_each(|_| meter.read().tick(Span { seconds: 1.0, ..Span::default() }));
        assert_eq!(meter.read().series.stretch(0, 1).point().latency_p50_us, Some(32.0));
    }
}

//! Automatic rebalancing.
//!
//! Three things keep it from oscillating. Measurements follow their slots, so a move shows its
//! effect at once. It aims at half the imbalance that sets it off. And it acts only for a clear
//! gain, so an imbalance that no placement can cure is left alone.

use std::{sync::Arc, time::Duration};

use serde::{Deserialize, Serialize};
use slotwise_topology::placement::{Goal, Layout, Options, Plan, Strategy};
use tokio::time::{Instant, sleep};

use super::Snapshot;
use crate::{
    Problem,
    alerts::{Amounts, Thresholds},
    api::topology::topology,
    migration::{self, Order},
    plane::Plane,
    settings::{Settings, within},
};

/// A plan must bring the fullest shard, or the deviation, down to this fraction.
const PEAK_GAIN: f64 = 0.95;
const DEVIATION_GAIN: f64 = 0.7;

/// Rebalancing without an operator, when `alerts.imbalance` is exceeded.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct AutoRebalance {
    pub enabled: bool,
    pub strategy: AutoStrategy,
    /// How long the imbalance must last.
    #[schema(minimum = 1, maximum = 604800, example = 300)]
    pub after_secs: u32,
    /// The least time since the end of any migration.
    #[schema(minimum = 1, maximum = 604800, example = 1800)]
    pub cooldown_secs: u32,
    #[schema(minimum = 1, maximum = 1000000000, example = 10000)]
    pub max_keys_per_sec: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum AutoStrategy {
    Load,
    Memory,
}

impl Default for AutoRebalance {
    fn default() -> Self {
        Self {
            enabled: false,
            strategy: AutoStrategy::Load,
            after_secs: 300,
            cooldown_secs: 1800,
            max_keys_per_sec: 10_000,
        }
    }
}

impl AutoRebalance {
    pub fn check(&self) -> Result<(), Problem> {
        within("auto_rebalance.after_secs", self.after_secs, 1, 604_800)?;
        within("auto_rebalance.cooldown_secs", self.cooldown_secs, 1, 604_800)?;
        within("auto_rebalance.max_keys_per_sec", self.max_keys_per_sec, 1, 1_000_000_000)
    }
}

pub async fn run(plane: Arc<Plane>) {
    let (mut calm_at, mut busy_at) = (Instant::now(), None);
    loop {
        sleep(Duration::from_secs(1)).await;
        let state = plane.cluster.state();
        let auto = &state.settings.auto_rebalance;
        if !plane.migrations.unfinished().is_empty() {
            (calm_at, busy_at) = (Instant::now(), Some(Instant::now()));
        }
        let passed = |since: Instant, secs: u32| since.elapsed().as_secs() >= secs.into();
        let Some(snapshot) = uneven(&plane, &state.settings) else {
            calm_at = Instant::now();
            continue;
        };
        if passed(calm_at, auto.after_secs)
            && busy_at.is_none_or(|at| passed(at, auto.cooldown_secs))
        {
            match attempt(&plane, snapshot, state.settings.clone()).await {
                Ok(false) => {}
                Ok(true) => busy_at = Some(Instant::now()),
                Err(problem) => {
                    let text = format!("an automatic rebalance could not start: {problem}");
                    plane.events.record("auto_rebalance_refused", text);
                    busy_at = Some(Instant::now());
                }
            }
            calm_at = Instant::now();
        }
    }
}

/// The cluster, if it is uneven and fit to be rebalanced.
fn uneven(plane: &Plane, settings: &Settings) -> Option<Snapshot> {
    if !settings.auto_rebalance.enabled
        || topology(plane).shards.iter().any(|shard| !shard.up && shard.slot_count > 0)
    {
        return None;
    }
    let snapshot = Snapshot::take(plane);
    let amounts = amounts(&snapshot, &Layout::of(&snapshot.map), settings);
    (snapshot.sizes.unsampled.is_empty() || settings.auto_rebalance.strategy == AutoStrategy::Load)
        .then_some(snapshot)
        .filter(|_| amounts.is_uneven(&settings.alerts))
}

/// Returns whether a migration was started.
async fn attempt(
    plane: &Arc<Plane>,
    snapshot: Snapshot,
    settings: Settings,
) -> Result<bool, Problem> {
    let _turn = plane.planner.turn.lock().await;
    let (epoch, throttle) = (snapshot.map.epoch, settings.auto_rebalance.max_keys_per_sec);
    let reason = format!("automatic rebalance ({})", goal(&snapshot, &settings).strategy);
    let plan = plane.planner.compute(move || worthwhile(&snapshot, &settings)).await??;
    let Some(plan) = plan.filter(|_| plane.migrations.unfinished().is_empty()) else {
        return Ok(false);
    };
    let slots = super::arrivals(&plan);
    let order = Order {
        slots,
        epoch: Some(epoch),
        max_keys_per_sec: Some(throttle.into()),
        reason,
        ..Order::default()
    };
    migration::submit(plane, order).await.map(|_| true)
}

fn amounts(snapshot: &Snapshot, layout: &Layout, settings: &Settings) -> Amounts {
    match settings.auto_rebalance.strategy {
        AutoStrategy::Load => {
            Amounts::requests(layout, &snapshot.requests_per_sec, &settings.alerts)
        }
        AutoStrategy::Memory => Amounts::data(layout, &snapshot.sizes.bytes),
    }
}

/// A shard with no slots stays so: it may have been drained in order to be removed.
fn goal(snapshot: &Snapshot, settings: &Settings) -> Goal {
    let Thresholds { imbalance, .. } = settings.alerts;
    let strategy = match settings.auto_rebalance.strategy {
        AutoStrategy::Load => Strategy::Load,
        AutoStrategy::Memory => Strategy::Memory,
    };
    let empty = snapshot.map.shards.iter().filter(|shard| shard.slots.is_empty());
    Goal {
        strategy,
        options: Options { vnodes: None, epsilon: Some((imbalance / 2.0).min(0.25)) },
        drain: empty.map(|shard| shard.id.clone()).collect(),
    }
}

fn worthwhile(snapshot: &Snapshot, settings: &Settings) -> Result<Option<Plan>, Problem> {
    let plan = snapshot.plan(&goal(snapshot, settings))?;
    let [before, after] =
        [&plan.before, &plan.after].map(|layout| amounts(snapshot, layout, settings).spread());
    let gains = after.max_over_mean < PEAK_GAIN * before.max_over_mean
        || after.std_dev < DEVIATION_GAIN * before.std_dev;
    Ok(gains.then_some(plan))
}

#[cfg(test)]
mod tests {
    use slotwise_topology::{ClusterId, Map, SLOT_COUNT, placement::initial_split};

    use super::*;
    use crate::sample::Sizes;

    /// Four shards with slots and a fifth without, under a steady Zipf load that is measured
    /// with 10% of noise. Returns the rounds in which it rebalanced, and the final map.
    fn rounds(exponent: f64, seed: u64) -> (Vec<usize>, Map) {
        let mut map = Map::new(ClusterId::from_random(1), 16);
        for (n, slots) in initial_split(4).into_iter().chain([Default::default()]).enumerate() {
            map.add_shard(format!("s{n}").parse().unwrap(), "cache:1".parse().unwrap()).slots =
                slots;
        }
        let mut random = fastrand::Rng::with_seed(seed);
        let mut rates: Vec<f64> =
            (1..=SLOT_COUNT).map(|rank| 1e4 * (rank as f64).powf(-exponent)).collect();
        random.shuffle(&mut rates);

        let (settings, mut acted) = (Settings::default(), Vec::new());
        for round in 0..12 {
            let requests_per_sec =
                rates.iter().map(|rate| rate * (0.9 + 0.2 * random.f64())).collect();
            let snapshot =
                Snapshot { map: Arc::new(map.clone()), requests_per_sec, sizes: Sizes::default() };
            if amounts(&snapshot, &Layout::of(&map), &settings).is_uneven(&settings.alerts)
                && let Some(plan) = worthwhile(&snapshot, &settings).unwrap()
            {
                plan.moves().iter().for_each(|step| map.transfer(&step.slots, &step.to));
                acted.push(round);
            }
        }
        (acted, map)
    }

    #[test]
    fn a_steady_load_is_rebalanced_once_and_an_empty_shard_stays_empty() {
        // At 1.5 one slot has 38% of the requests, so the imbalance never goes away.
        for (exponent, seed) in [(1.1, 1), (1.2, 2), (1.5, 3), (1.5, 4)] {
            let (acted, map) = rounds(exponent, seed);
            assert_eq!(acted, [0], "exponent {exponent}, seed {seed}");
            assert!(map.shards[4].slots.is_empty());
        }
    }
}

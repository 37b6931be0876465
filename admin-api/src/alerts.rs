//! Alerts. Each is raised once its condition has lasted, and clears by itself.

mod health;
mod traffic;

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
    time::Duration,
};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub use self::traffic::{Amounts, Thresholds};
use crate::{
    api::topology::topology,
    clock,
    migration::MigrationState,
    plane::{Plane, lock},
};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Alert {
    pub kind: AlertKind,
    pub severity: Severity,
    /// The shard, replica, router or migration concerned; for an imbalance, `requests` or `data`.
    #[schema(example = "s2")]
    pub subject: String,
    #[schema(example = "shard s2 (127.0.0.1:7002) is down, and 5,462 slots with it")]
    pub message: String,
    /// When the condition began, in milliseconds since 1970.
    #[schema(example = 1797856910000_u64)]
    pub since_ms: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum AlertKind {
    ShardDown,
    NoRouter,
    RouterDown,
    ReplicaDown,
    TooFewCopies,
    MigrationStalled,
    MemoryFull,
    Hotspot,
    Imbalance,
    HitRatioDrop,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Severity {
    /// Requests are failing.
    Critical,
    Warning,
}

#[derive(Default)]
pub struct Alerts(Mutex<BTreeMap<(AlertKind, String), Watched>>);

struct Watched {
    alert: Alert,
    raised: bool,
    /// How long the condition has disagreed with `raised`.
    contrary_secs: u32,
}

impl AlertKind {
    /// How long a condition must hold to be raised, and be gone to clear.
    fn patience_secs(self) -> (u32, u32) {
        match self {
            Self::ShardDown | Self::RouterDown => (0, 0),
            Self::NoRouter | Self::ReplicaDown | Self::TooFewCopies => (5, 0),
            Self::MigrationStalled => (10, 5),
            Self::MemoryFull | Self::Hotspot | Self::Imbalance | Self::HitRatioDrop => (5, 5),
        }
    }
}

impl Alert {
    fn warning(kind: AlertKind, subject: impl ToString, message: String) -> Self {
        let (severity, subject) = (Severity::Warning, subject.to_string());
        Self { kind, severity, subject, message, since_ms: clock::now_ms() }
    }

    fn critical_if(self, failing: bool) -> Self {
        Self { severity: if failing { Severity::Critical } else { self.severity }, ..self }
    }
}

impl Alerts {
    /// The gravest first.
    pub fn raised(&self) -> Vec<Alert> {
        let watched = lock(&self.0);
        let mut raised: Vec<_> =
            watched.values().filter(|w| w.raised).map(|w| w.alert.clone()).collect();
        raised.sort_by_key(|alert| alert.severity);
        raised
    }

    /// Takes the conditions that hold in this second, and returns the events to record.
    fn update(&self, found: Vec<Alert>) -> Vec<(&'static str, String)> {
        let mut found: BTreeMap<_, _> =
            found.into_iter().map(|alert| ((alert.kind, alert.subject.clone()), alert)).collect();
        let mut all = lock(&self.0);
        for (key, alert) in &found {
            let new = || Watched { alert: alert.clone(), raised: false, contrary_secs: 0 };
            all.entry(key.clone()).or_insert_with(new);
        }
        let mut events = Vec::new();
        all.retain(|key, watched| {
            let since_ms = watched.alert.since_ms;
            let holds =
                found.remove(key).map(|now| watched.alert = Alert { since_ms, ..now }).is_some();
            watched.contrary_secs =
                if holds == watched.raised { 0 } else { watched.contrary_secs + 1 };
            let (to_raise, to_clear) = watched.alert.kind.patience_secs();
            if watched.contrary_secs > if holds { to_raise } else { to_clear } {
                (watched.raised, watched.contrary_secs) = (holds, 0);
                let message = &watched.alert.message;
                events.push(match holds {
                    true => ("alert_raised", message.clone()),
                    false => ("alert_cleared", format!("no longer so: {message}")),
                });
            }
            holds || watched.raised
        });
        events
    }
}

pub async fn run(plane: Arc<Plane>) {
    loop {
        tokio::time::sleep(Duration::from_secs(1)).await;
        let (topology, state) = (topology(&plane), plane.cluster.state());
        let mut found = health::conditions(&plane, &topology, &state.settings);
        found.extend(traffic::conditions(&plane, &state.map, &state.settings.alerts));
        if plane.migrations.unfinished().iter().any(|one| one.state == MigrationState::Running) {
            // Half-way through a rebalance the shards are bound to be uneven.
            found.retain(|alert| !matches!(alert.kind, AlertKind::Hotspot | AlertKind::Imbalance));
        }
        let raised = plane.alerts.raised();
        if !raised.is_empty() {
            let lingering =
                traffic::conditions(&plane, &state.map, &state.settings.alerts.to_clear());
            let same = |a: &Alert, b: &Alert| a.kind == b.kind && a.subject == b.subject;
            found.extend(
                lingering.into_iter().filter(|one| raised.iter().any(|old| same(old, one))),
            );
        }
        for (kind, text) in plane.alerts.update(found) {
            plane.events.record(kind, text);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// One character a second: `x` where the condition holds. Gives `^` for raised, `v` for cleared.
    fn timeline(kind: AlertKind, seconds: &str) -> String {
        let alerts = Alerts::default();
        let step = |second: char| {
            let found = (second == 'x').then(|| Alert::warning(kind, "s1", String::new()));
            match alerts.update(found.into_iter().collect()).first() {
                Some(("alert_raised", _)) => '^',
                Some(_) => 'v',
                None if alerts.raised().is_empty() => '.',
                None => '-',
            }
        };
        seconds.chars().map(step).collect()
    }

    #[test]
    fn a_dead_shard_is_reported_and_cleared_at_once() {
        assert_eq!(timeline(AlertKind::ShardDown, ".xx.."), ".^-v.");
    }

    #[test]
    fn a_flickering_condition_neither_raises_nor_clears() {
        assert_eq!(timeline(AlertKind::Hotspot, "xxxx.xxxxxx..x......."), "..........^--------v.");
    }
}

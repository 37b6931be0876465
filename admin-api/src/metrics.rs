//! The control plane's Prometheus metrics, read from its state at each scrape.

use std::sync::atomic::AtomicU64;

use axum::http::StatusCode;
use prometheus_client::{
    encoding::text::encode,
    metrics::{counter::Counter, family::Family, gauge::Gauge},
    registry::Registry,
};
use serde::Serialize;
use slotwise_topology::placement::Layout;

use crate::{
    api::topology::{Link, ReplicaView, ShardView, Topology, topology},
    migration::MigrationState,
    plane::Plane,
};

type Labels = Vec<(&'static str, String)>;

/// HTTP answers by status.
#[derive(Default)]
pub struct Answers(Family<[(&'static str, u16); 1], Counter>);

impl Answers {
    pub fn count(&self, status: StatusCode) {
        self.0.get_or_create(&[("code", status.as_u16())]).inc();
    }
}

struct Scrape(Registry);

impl Scrape {
    fn gauge(&mut self, name: &str, help: &str, value: f64) {
        let gauge = Gauge::<f64, AtomicU64>::default();
        gauge.set(value);
        self.0.register(name, help, gauge);
    }

    fn gauges(&mut self, name: &str, help: &str, values: impl IntoIterator<Item = (Labels, f64)>) {
        let family = Family::<Labels, Gauge<f64, AtomicU64>>::default();
        for (labels, value) in values {
            family.get_or_create(&labels).inc_by(value);
        }
        self.0.register(name, help, family);
    }

    fn counter(&mut self, name: &str, help: &str, value: f64) {
        let counter = Counter::<f64, AtomicU64>::default();
        counter.inc_by(value);
        self.0.register(name, help, counter);
    }
}

pub fn render(plane: &Plane) -> String {
    let (mut scrape, topology) = (Scrape(Registry::with_prefix("slotwise")), topology(plane));
    scrape.gauge("epoch", "Changes of the map", topology.epoch.0 as f64);
    let halted = plane.cluster.halted().is_some();
    scrape.gauge("control_plane_halted", "Whether the control plane refuses to act", halted.into());
    let routers = [("up", true), ("down", false)].map(|(state, up)| {
        (
            vec![("state", state.into())],
            topology.routers.iter().filter(|router| router.up == up).count() as f64,
        )
    });
    scrape.gauges("routers", "Routers that have been in touch", routers);
    let alerts = plane.alerts.raised().into_iter();
    let alerts = alerts
        .map(|alert| (vec![("kind", name(alert.kind)), ("severity", name(alert.severity))], 1.0));
    scrape.gauges("alerts", "Alerts that are raised", alerts);
    if let Some(ratio) = plane.meter.read().series.stretch(0, 15).hit_ratio() {
        scrape.gauge("hit_ratio", "Reads that found their key, over 15 seconds", ratio);
    }
    shards(&mut scrape, plane, &topology);
    replicas(&mut scrape, &topology);
    migrations(&mut scrape, plane);
    scrape.0.register(
        "http_responses",
        "Answers of the API, link and dashboard",
        plane.answers.0.clone(),
    );

    let mut text = String::new();
    // Writing to a string cannot fail.
    let _ = encode(&mut text, &scrape.0);
    text
}

/// An enum's name in the API.
fn name(value: impl Serialize) -> String {
    serde_json::json!(value).as_str().unwrap_or_default().into()
}

fn shards(scrape: &mut Scrape, plane: &Plane, topology: &Topology) {
    let mut each = |name, help, value: fn(&ShardView) -> Option<f64>| {
        let labelled =
            |shard: &ShardView| Some((vec![("shard", shard.id.to_string())], value(shard)?));
        scrape.gauges(name, help, topology.shards.iter().filter_map(labelled));
    };
    each("shard_up", "Whether the primary answers", |shard| Some(shard.up.into()));
    each("shard_weight", "The shard's weight", |shard| Some(shard.weight.into()));
    each("shard_slots", "Slots owned", |shard| Some(shard.slot_count as f64));
    each("shard_keys", "Keys on the primary", |shard| Some(shard.keys as f64));
    each("shard_memory_used_bytes", "The primary's memory", |shard| {
        Some(shard.used_memory_bytes as f64)
    });
    each("shard_memory_limit_bytes", "The primary's maxmemory", |shard| {
        Some(shard.max_memory_bytes? as f64)
    });

    let layout = Layout::of(&plane.map());
    let rates = layout.totals(&plane.meter.read().recent.per_sec.requests);
    let labels = layout.members.iter().map(|member| vec![("shard", member.id.to_string())]);
    scrape.gauges(
        "shard_request_rate",
        "Requests per second, smoothed, over all routers",
        labels.zip(rates),
    );
}

fn replicas(scrape: &mut Scrape, topology: &Topology) {
    let mut each = |name, help, value: fn(&ReplicaView) -> Option<f64>| {
        let all = topology
            .shards
            .iter()
            .flat_map(|shard| shard.replicas.iter().map(move |replica| (shard, replica)));
        let labelled = all.filter_map(|(shard, replica)| {
            Some((
                vec![("shard", shard.id.to_string()), ("replica", replica.address.clone())],
                value(replica)?,
            ))
        });
        scrape.gauges(name, help, labelled);
    };
    each("replica_up", "Whether the replica follows its primary", |replica| {
        Some((replica.link == Link::Up).into())
    });
    each("replica_lag_bytes", "Bytes that the replica has yet to confirm", |replica| {
        Some(replica.lag_bytes? as f64)
    });
    each("replica_lag_seconds", "How old the replica's data may be", |replica| {
        Some(replica.lag_ms? as f64 / 1e3)
    });
}

fn migrations(scrape: &mut Scrape, plane: &Plane) {
    let unfinished = plane.migrations.unfinished();
    let states =
        [MigrationState::Queued, MigrationState::Running, MigrationState::Paused].map(|state| {
            let count = unfinished.iter().filter(|migration| migration.state == state).count();
            (vec![("state", state.name().into())], count as f64)
        });
    scrape.gauges("migrations", "Unfinished migrations", states);
    let left: u64 = unfinished.iter().map(|m| m.slots_total.saturating_sub(m.slots_moved)).sum();
    scrape.gauge(
        "migration_slots_left",
        "Slots that unfinished migrations have yet to move",
        left as f64,
    );

    let totals = plane.migrations.totals();
    scrape.counter("migration_slots", "Slots handed over", totals.slots_moved as f64);
    scrape.counter("migration_keys", "Keys moved", totals.keys_moved as f64);
    scrape.counter("migration_bytes", "Bytes moved", totals.bytes_moved as f64);
    scrape.counter(
        "migration_holds",
        "Times that requests were held for a hand-over",
        totals.holds as f64,
    );
    scrape.counter("migration_hold_seconds", "Time for which slots were held", totals.hold_seconds);
    scrape.counter(
        "migration_retries",
        "Steps that failed and were tried again",
        totals.retries as f64,
    );
    scrape.counter(
        "fenced_connections",
        "Connections of silent routers that were killed",
        totals.fenced_connections as f64,
    );
}

//! Conditions of servers, routers and migrations.

use super::{Alert, AlertKind};
use crate::{
    api::topology::{Link, ShardView, Topology},
    plane::Plane,
    problem::counted,
    settings::Settings,
};

const FULL: f64 = 0.9;

pub fn conditions(plane: &Plane, topology: &Topology, settings: &Settings) -> Vec<Alert> {
    let mut found = Vec::new();
    for shard in &topology.shards {
        found.extend(down(shard));
        found.extend(replicas(shard, settings.replication_factor));
        found.extend(memory_full(plane, shard));
    }
    for router in topology.routers.iter().filter(|router| !router.up) {
        let message =
            format!("router {:.100} on {:.100} has gone silent", router.listen, router.host);
        found.push(Alert::warning(AlertKind::RouterDown, &router.id, message));
    }
    if !topology.routers.iter().any(|router| router.up) {
        let message = "no router is in touch; clients need one to reach their data".into();
        found.push(Alert::warning(AlertKind::NoRouter, "routers", message).critical_if(true));
    }
    for migration in plane.migrations.unfinished() {
        found.extend(migration.error.map(|error| {
            let message = format!("migration {} cannot go on for now: {error}", migration.id);
            Alert::warning(AlertKind::MigrationStalled, migration.id, message)
        }));
    }
    found
}

fn down(ShardView { id, primary, slot_count, error, .. }: &ShardView) -> Option<Alert> {
    let slots = counted(*slot_count as u64, "slot");
    let message = format!("shard {id} ({primary}), with {slots}, is down: {}", error.as_ref()?);
    Some(Alert::warning(AlertKind::ShardDown, id, message).critical_if(*slot_count > 0))
}

fn replicas(shard: &ShardView, wanted: u32) -> Vec<Alert> {
    let mut found = Vec::new();
    for replica in &shard.replicas {
        let state = match replica.link {
            Link::Down => "is not following its primary",
            Link::Unreachable => "is unreachable",
            Link::Up | Link::Syncing => continue,
        };
        let message = format!("replica {} of shard {} {state}", replica.address, shard.id);
        found.push(Alert::warning(AlertKind::ReplicaDown, &replica.address, message));
    }
    let copies = 1 + shard.replicas.iter().filter(|replica| replica.link == Link::Up).count();
    if shard.up && shard.slot_count > 0 && copies < wanted as usize {
        let message = format!("shard {} has {copies} of {wanted} copies; add a replica", shard.id);
        found.push(Alert::warning(AlertKind::TooFewCopies, &shard.id, message));
    }
    found
}

/// A server that evicts is meant to be full.
fn memory_full(plane: &Plane, shard: &ShardView) -> Option<Alert> {
    let fill = shard.used_memory_bytes as f64 / shard.max_memory_bytes? as f64;
    let status = plane.backends.status(&plane.map().shard(&shard.id)?.primary.address)?;
    (shard.up && fill > FULL && status.info.text("maxmemory_policy") == Some("noeviction")).then(|| {
        let message = format!(
            "shard {} is at {:.0}% of its memory limit, where it refuses writes; move slots off it",
            shard.id,
            100.0 * fill
        );
        Alert::warning(AlertKind::MemoryFull, &shard.id, message).critical_if(fill >= 1.0)
    })
}

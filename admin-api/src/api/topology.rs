//! `GET /topology`: the map, with the health of its shards and routers.

use axum::{Json, extract::State};
use serde::{Deserialize, Serialize};
use slotwise_topology::{ClusterId, Epoch, Shard, ShardId, SlotSet};

use super::{Ranges, Shared};
use crate::{plane::Plane, routers::RouterView};

#[derive(Clone, Debug, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Topology {
    pub cluster: ClusterId,
    pub epoch: Epoch,
    /// In the order added.
    pub shards: Vec<ShardView>,
    pub routers: Vec<RouterView>,
    /// Slots in hand-over at this instant.
    #[schema(value_type = Ranges)]
    pub held: SlotSet,
    #[schema(example = 16)]
    pub databases: u32,
    #[schema(example = json!(["127.0.0.1:26379"]))]
    pub sentinels: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize, utoipa::ToSchema)]
pub struct ShardView {
    #[schema(example = "s1")]
    pub id: ShardId,
    #[schema(example = "127.0.0.1:7001")]
    pub primary: String,
    pub replicas: Vec<ReplicaView>,
    #[schema(example = 1)]
    pub weight: u32,
    pub zone: Option<String>,
    #[schema(example = 7100)]
    pub cluster_port: u16,
    #[schema(value_type = Ranges)]
    pub slots: SlotSet,
    #[schema(example = 5461)]
    pub slot_count: usize,
    /// False once the primary has failed to answer.
    pub up: bool,
    /// Why it is down.
    pub error: Option<String>,
    /// The primary's, as of the last second in which it answered.
    #[schema(example = 20000)]
    pub keys: u64,
    #[schema(example = 3500000)]
    pub used_memory_bytes: u64,
    /// Null where the server has no limit.
    pub max_memory_bytes: Option<u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize, utoipa::ToSchema)]
pub struct ReplicaView {
    #[schema(example = "127.0.0.1:7011")]
    pub address: String,
    pub zone: Option<String>,
    pub link: Link,
    /// How much of the primary's stream it has yet to confirm. Null unless the link is up.
    #[schema(example = 0)]
    pub lag_bytes: Option<u64>,
    /// How old its data may be, to about a second. Null unless the link is up.
    #[schema(example = 0)]
    pub lag_ms: Option<u64>,
    /// Whether routers may read from it.
    pub readable: bool,
}

/// A replica's link to its primary.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Link {
    Up,
    /// It is receiving or loading a full copy.
    Syncing,
    /// It answers, but is not following the primary.
    Down,
    Unreachable,
}

/// Show the shards, their slots, and the routers
#[utoipa::path(get, path = "/topology", tag = "topology", operation_id = "show_topology",
    responses((status = 200, description = "The topology", body = Topology)))]
pub async fn show(State(plane): Shared) -> Json<Topology> {
    Json(topology(&plane))
}

pub fn topology(plane: &Plane) -> Topology {
    let (map, routers) = (plane.map(), plane.routers.views());
    let first_port = first_cluster_port(plane, &routers);
    Topology {
        cluster: map.cluster.clone(),
        epoch: map.epoch,
        shards: map.shards.iter().map(|shard| view_at(plane, shard, first_port)).collect(),
        routers,
        held: map.held.clone(),
        databases: map.databases,
        sentinels: map.sentinels.iter().map(ToString::to_string).collect(),
    }
}

pub fn view(plane: &Plane, shard: &Shard) -> ShardView {
    view_at(plane, shard, first_cluster_port(plane, &plane.routers.views()))
}

fn first_cluster_port(plane: &Plane, routers: &[RouterView]) -> u16 {
    let live = routers.iter().find(|router| router.up);
    live.map_or(plane.config.first_cluster_port, |router| router.first_cluster_port)
}

fn view_at(plane: &Plane, shard: &Shard, first_port: u16) -> ShardView {
    let status = plane.backends.status(&shard.primary.address);
    let (info, error) = status.map(|status| (status.info, status.error)).unwrap_or_default();
    ShardView {
        id: shard.id.clone(),
        primary: shard.primary.to_string(),
        replicas: shard.replicas.iter().map(|replica| plane.replicas.view(replica)).collect(),
        weight: shard.weight,
        zone: shard.zone.clone(),
        cluster_port: first_port.saturating_add(shard.port_offset),
        slots: shard.slots.clone(),
        slot_count: shard.slots.len(),
        up: error.is_none(),
        error,
        keys: info.keys(),
        used_memory_bytes: info.number("used_memory"),
        max_memory_bytes: Some(info.number("maxmemory")).filter(|&limit| limit > 0),
    }
}

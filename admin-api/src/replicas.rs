//! A shard's replicas. Redis does the replication; this decides who follows whom, and who is read.

pub mod failover;
mod health;
pub mod membership;
pub mod proposal;
pub mod replace;
mod role;
mod survey;
pub mod tend;

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use slotwise_topology::{Address, Endpoint, Replica, ShardId};

pub use self::{
    health::Healths,
    role::{is_same_server, resolve},
    survey::member_at,
};
use crate::cluster::State;

pub const MAX_REPLICAS: usize = 15;

/// Members that may act as a primary, and that must become replicas whatever they hold: former
/// primaries, and replicas whose promotion is not yet decided.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Deposed(pub BTreeSet<Address>);

/// Makes `primary` the shard's primary, and the old one a replica.
pub fn switch(state: &mut State, id: &ShardId, primary: Endpoint) {
    let Some(shard) = state.map.shard_mut(id) else { return };
    let promoted = shard.replicas.iter().position(|r| r.endpoint.address == primary.address);
    let zone = promoted.and_then(|at| shard.replicas.remove(at).zone);
    state.deposed.0.remove(&primary.address);
    state.deposed.0.insert(shard.primary.address.clone());
    shard.replicas.push(Replica {
        endpoint: std::mem::replace(&mut shard.primary, primary),
        zone: std::mem::replace(&mut shard.zone, zone),
        readable: false,
    });
    shard.replicas.iter_mut().for_each(|replica| replica.readable = false);
    state.map.rescan(id);
}

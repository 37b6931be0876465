//! The router's slow work, on the tokio runtime: everything that waits on something other than a
//! client or an open backend connection.

pub mod dial;
mod follow;
mod learn;
pub mod listen;
mod records;
mod report;
pub mod saved_map;
mod sentinel;

use std::sync::Arc;

use slotwise_topology::Map;
use tokio::task::JoinSet;

use crate::hub::Hub;

pub fn start(hub: &Arc<Hub>, saved: Option<Map>) -> JoinSet<()> {
    let mut tasks = JoinSet::new();
    tasks.spawn(follow::watch(hub.clone()));
    tasks.spawn(follow::acknowledge(hub.clone()));
    tasks.spawn(saved_map::keep(hub.clone(), saved));
    tasks.spawn(records::poll(hub.clone()));
    tasks.spawn(sentinel::poll(hub.clone()));
    tasks.spawn(learn::commands(hub.clone()));
    tasks.spawn(report::load(hub.clone()));
    tasks.spawn(report::libraries(hub.clone()));
    tasks
}

//! End-to-end tests: the built `slotwise` in front of real Redis servers. One module per topic.

#![allow(clippy::unwrap_used)]

mod access;
mod applications;
mod chaos;
mod cli;
mod configuration;
mod dev;
mod differential;
mod events;
mod full_disk;
pub mod harness;
mod hot_key_copies;
mod load;
mod metrics;
mod migrations;
mod plans;
mod rebalancing;
mod replicas;
mod router;
mod secrets;
mod simulate;
mod tls;
mod traffic;
mod upkeep;

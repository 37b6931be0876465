//! End-to-end tests: the built `slotwise` in front of real Redis servers. One module per topic.

#![allow(clippy::unwrap_used)]

mod configuration;
mod differential;
mod full_disk;
pub mod harness;
mod migrations;
mod simulate;
mod tls;

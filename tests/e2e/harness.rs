//! Starts real servers and the built `slotwise` on loopback, and talks to them as a user would.
//!
//! ```ignore
//! let mut stack = Stack::new();
//! let router = stack.serve(3, &[]);
//! let mut client = router.client();
//! assert_eq!(client.call("SET greeting hello"), "OK");
//! stack.api().move_key("greeting");
//! assert_eq!(client.call(cmd!["GET", b"greeting"]), "hello");
//! ```
//!
//! `TEST_REDIS_SERVER` names the backends' program, and `TEST_SLOTWISE` another build to test.

mod api;
mod client;
mod ports;
mod process;
mod relay;
mod stack;
mod value;

use std::{
    thread::sleep,
    time::{Duration, Instant},
};

pub use api::{Api, Response, http};
pub use client::{Argument, Client, Command};
pub use process::{Process, run, shell};
pub use relay::Relay;
pub use serde_json::{Value as Json, json};
pub use stack::{Backend, Router, Stack, slotwise};
pub use value::Value;

pub use crate::cmd;

/// The limit of every wait. It is generous because only a failing test reaches it.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Polls until `probe` gives a value.
#[track_caller]
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(start.elapsed() < PATIENCE, "waited {PATIENCE:?} for {what}");
        sleep((start.elapsed() / 8).clamp(Duration::from_millis(5), Duration::from_millis(100)));
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}

pub fn slot_of(key: impl AsRef<[u8]>) -> usize {
    slotwise_topology::Slot::of(key.as_ref()).index()
}

/// A number from the environment, for runs that are longer or differently seeded than CI's.
pub fn setting(name: &str, default: u64) -> u64 {
    let given = std::env::var(name).ok().filter(|text| !text.is_empty());
    given.map_or(default, |text| text.parse().unwrap_or_else(|_| panic!("{name} is no number")))
}

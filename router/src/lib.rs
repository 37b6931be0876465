//! The data plane of Slotwise.

mod config;

pub use config::{Access, Config, Limits, User};

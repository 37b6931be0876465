//! The names that Slotwise uses on backends.

use crate::{ClusterId, RouterId};

/// Starts every temporary key and private channel. Routers hide these and the mover skips them.
pub const INTERNAL_PREFIX: &str = "__slotwise:";

pub fn is_internal(name: &[u8]) -> bool {
    name.starts_with(INTERNAL_PREFIX.as_bytes())
}

/// The `CLIENT SETNAME` of all of a router's connections. Fencing kills by this name.
pub fn router_connection(cluster: &ClusterId, router: &RouterId) -> String {
    format!("slotwise:{cluster}:router:{router}")
}

/// The router behind a connection name, if it is one of this cluster's.
pub fn router_of_connection(cluster: &ClusterId, name: &str) -> Option<RouterId> {
    name.strip_prefix(&format!("slotwise:{cluster}:router:"))?.parse().ok()
}

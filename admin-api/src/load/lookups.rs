//! Turns the backends' running totals of hits and misses into counts per tick.

use std::collections::HashMap;

use slotwise_topology::Address;

use crate::{backend::members, plane::Plane};

#[derive(Default)]
pub struct Lookups(HashMap<Address, (u64, u64)>);

impl Lookups {
    /// Hits and misses, over primaries and replicas. A server's first reading counts for
    /// nothing, and so does one that has gone back through a restart.
    pub fn since_last_time(&mut self, plane: &Plane) -> (f64, f64) {
        let last = std::mem::take(&mut self.0);
        let (mut hits, mut misses) = (0.0, 0.0);
        for endpoint in plane.map().shards.iter().flat_map(members) {
            let status = plane.backends.status(&endpoint.address);
            let Some(info) = status.filter(|status| status.is_up()).map(|status| status.info)
            else {
                continue;
            };
            let now = (info.number("keyspace_hits"), info.number("keyspace_misses"));
            let then = last.get(&endpoint.address).unwrap_or(&now);
            hits += now.0.saturating_sub(then.0) as f64;
            misses += now.1.saturating_sub(then.1) as f64;
            self.0.insert(endpoint.address.clone(), now);
        }
        (hits, misses)
    }
}

//! `MOVED` and `ASK` on the cluster ports. Any port can serve any key, so a client is only
//! redirected where that helps it.

use slotwise_topology::{Shard, Slot};

use super::Stop;
use crate::worker::Worker;

impl Worker {
    #[inline]
    pub fn redirect(&mut self, c: usize, slot: Slot) -> Result<(), Stop> {
        match self.clients[c].session.caller.port {
            Some(port) if port != self.view.owner(slot) => self.redirect_from(c, port, slot),
            _ => Ok(()),
        }
    }

    fn redirect_from(&mut self, c: usize, port: usize, slot: Slot) -> Result<(), Stop> {
        let (view, session) = (&self.view, &self.clients[c].session);
        let (owner, published) = (view.owner(slot), view.published_owner(slot));
        // A redirect that a later change has overtaken is not bounced again.
        if session.asking || view.overruled {
            return Ok(());
        }
        let (kind, shard) = if port == published { ("ASK", owner) } else { ("MOVED", published) };
        let Some(shard) = view.map.shards.get(shard) else { return Ok(()) };
        // Client libraries fail on an ASK to a node that is missing from their map.
        let is_new = view
            .map
            .unpublished
            .iter()
            .any(|entry| entry.target_is_new && entry.slots.contains(slot));
        if kind == "ASK" && is_new && !session.library_name.is_empty() {
            return Ok(());
        }
        let (host, port) = self.node_address(c, shard);
        *(if kind == "ASK" {
            &mut self.tally.counts.asked
        } else {
            &mut self.tally.counts.moved
        }) += 1;
        Err(format!("{kind} {slot} {host}:{port}").into())
    }

    /// Where this client can reach the shard's cluster port.
    pub fn node_address(&self, c: usize, shard: &Shard) -> (String, u16) {
        let config = &self.hub.config;
        let reached = || self.clients[c].session.local.ip().to_canonical().to_string();
        (
            config.announce.clone().unwrap_or_else(reached),
            config.cluster_listen.port().saturating_add(shard.port_offset),
        )
    }
}

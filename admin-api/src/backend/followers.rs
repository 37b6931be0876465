//! Waits until a shard's replicas have what its primary has.

use std::{collections::HashMap, time::Duration};

use slotwise_resp::{Connection, Error, command};
use slotwise_topology::{Address, Endpoint, Shard};
use tokio::time::{Instant, sleep, timeout_at};

use super::{Backends, Info};

/// A point in a primary's replication stream.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Position {
    pub history: String,
    pub offset: u64,
}

/// Connections to replicas, kept so that a hand-over does not wait for a handshake.
#[derive(Default)]
pub struct Followers(HashMap<Address, Connection>);

impl Position {
    pub fn of_primary(info: &Info) -> Self {
        let history = info.text("master_replid").unwrap_or_default().into();
        Self { history, offset: info.number("master_repl_offset") }
    }

    pub fn is_reached_by(&self, replica: &Info) -> bool {
        replica.text("master_link_status") == Some("up")
            && replica.text("master_replid") == Some(&self.history)
            && replica.number("slave_repl_offset") >= self.offset
    }
}

impl Followers {
    /// The replicas that have reached `position`, or the first that is alive but has not by
    /// `deadline`. Dead ones are left out: waiting for them could last for ever.
    pub async fn reach(
        &mut self,
        backends: &Backends,
        shard: &Shard,
        position: &Position,
        deadline: Instant,
    ) -> Result<Vec<Address>, Address> {
        let mut confirmed = Vec::new();
        for replica in &shard.replicas {
            let address = &replica.endpoint.address;
            match timeout_at(deadline, self.follow(backends, &replica.endpoint, position)).await {
                Ok(Ok(())) => confirmed.push(address.clone()),
                Ok(Err(_)) => {}
                Err(_) if !backends.is_up(address) => {}
                Err(_) => return Err(address.clone()),
            }
        }
        Ok(confirmed)
    }

    pub async fn follow(
        &mut self,
        backends: &Backends,
        replica: &Endpoint,
        position: &Position,
    ) -> Result<(), Error> {
        let mut kept = self.0.remove(&replica.address);
        let mut pause = Duration::from_millis(1);
        while backends.is_up(&replica.address) {
            let (mut connection, was_kept) = match kept.take() {
                Some(connection) => (connection, true),
                None => (backends.connect(replica, "follow").await?, false),
            };
            match connection.call(&command!["INFO", "replication"]).await {
                Ok(reply) if position.is_reached_by(&Info::of(&reply)) => {
                    self.0.insert(replica.address.clone(), connection);
                    return Ok(());
                }
                Ok(_) => kept = Some(connection),
                Err(_) if was_kept => {}
                Err(error) => return Err(error),
            }
            sleep(pause).await;
            pause = (pause * 3 / 2).min(Duration::from_millis(50));
        }
        Err(Error::Closed)
    }
}

//! Connections that change a backend.
//!
//! Bytes on an abandoned connection can still run, and overwrite something newer. So each new
//! writer first kills the writers that nobody holds any more, this process's or an earlier one's.

use std::{
    collections::HashSet,
    ops::{Deref, DerefMut},
    sync::{Arc, Mutex},
    time::Duration,
};

use slotwise_resp::{Connection, Error};
use slotwise_topology::Endpoint;

use super::{
    Backends,
    clients::{self, Client},
};
use crate::plane::lock;

/// A live control plane speaks to each backend every second.
const LIVE_IDLE_SECONDS: u64 = 2;
const RIVAL_WATCH: Duration = Duration::from_secs(LIVE_IDLE_SECONDS + 1);

pub struct Writer {
    connection: Connection,
    _ticket: Ticket,
}

/// The names of the writers in use.
#[derive(Clone, Default)]
pub struct InUse(Arc<Mutex<HashSet<String>>>);

struct Ticket(InUse, String);

impl Drop for Ticket {
    fn drop(&mut self) {
        lock(&self.0.0).remove(&self.1);
    }
}

impl Backends {
    pub async fn writer(&self, endpoint: &Endpoint) -> Result<Writer, Error> {
        let purpose = format!("write-{:x}", fastrand::u64(..));
        let ticket = Ticket(self.writers.clone(), self.name(&purpose));
        lock(&self.writers.0).insert(ticket.1.clone());
        let mut connection = self.connect(endpoint, &purpose).await?;
        self.take_charge(endpoint, &mut connection).await?;
        Ok(Writer { connection, _ticket: ticket })
    }

    /// Kills abandoned writers, or stands down if another control plane was here first.
    pub async fn take_charge(
        &self,
        endpoint: &Endpoint,
        connection: &mut Connection,
    ) -> Result<(), Error> {
        let (ours, any) = (self.name(""), self.name_of_any_run());
        let foreign = |c: &&Client| c.name.starts_with(&any) && !c.name.starts_with(&ours);
        let mut clients = clients::list(connection).await?;
        if clients.iter().any(|client| foreign(&client)) {
            // A dead control plane's connections may linger, but they fall silent.
            tokio::time::sleep(RIVAL_WATCH).await;
            clients = clients::list(connection).await?;
        }
        let live = clients.iter().filter(foreign).any(|c| c.idle_seconds <= LIVE_IDLE_SECONDS);
        let oldest = clients.iter().filter(|c| c.name.starts_with(&any)).min_by_key(|c| c.id);
        if live && oldest.as_ref().is_some_and(foreign) {
            self.cluster.halt(format!(
                "another control plane of this cluster is live on {endpoint}; \
                 stop one of the two, then start this one again"
            ));
        }
        if let Some(why) = self.cluster.halted() {
            return Err(Error::Refused(why));
        }
        let our_writer = self.name("write-");
        let abandoned = |client: &&Client| {
            (foreign(client) && !live)
                || (client.name.starts_with(&our_writer)
                    && !lock(&self.writers.0).contains(&client.name))
        };
        let abandoned: Vec<_> = clients.iter().filter(abandoned).collect();
        clients::kill(connection, &abandoned).await
    }
}

impl Deref for Writer {
    type Target = Connection;

    fn deref(&self) -> &Connection {
        &self.connection
    }
}

impl DerefMut for Writer {
    fn deref_mut(&mut self) -> &mut Connection {
        &mut self.connection
    }
}

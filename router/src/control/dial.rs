//! Opens a backend connection and makes it safe to use: it is named, its abandoned predecessors
//! are dead, and the backend's record has been obeyed.

use std::time::Duration;

use slotwise_resp::{Connection, Connector, Error, Identity, Protocol, Stream, command};
use slotwise_topology::{Endpoint, Record, ShardId, link::Message, names};

use crate::{backend::Lane, hub::Hub};

/// Shorter than the usual backend timeout, so that a silent backend is soon known to be down.
const DIAL_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Dial {
    pub shard: ShardId,
    pub endpoint: Endpoint,
    pub primary: bool,
    pub lane: Lane,
    /// Connections that were closed with requests unanswered.
    pub orphans: Vec<Identity>,
    /// The backend may have been away, and so may have been replaced.
    pub was_away: bool,
}

pub struct Dialled {
    pub tcp: std::net::TcpStream,
    pub tls: Option<rustls::Connection>,
    pub identity: Identity,
    pub version: String,
    /// The backend closes a connection that sends it a longer value.
    pub value_bytes: usize,
}

impl Hub {
    /// A named connection, not yet fit for clients' commands.
    pub async fn connect(
        &self,
        endpoint: &Endpoint,
        protocol: Protocol,
    ) -> Result<Connection, Error> {
        let connector = Connector {
            tls: self.config.backend_tls.clone(),
            timeout: self.config.backend_timeout.min(DIAL_TIMEOUT),
        };
        let name = names::router_connection(&self.current_view().map.cluster, &self.id);
        connector.connect(endpoint, protocol, &name).await
    }

    pub async fn dial(&self, dial: &Dial) -> Result<Dialled, Error> {
        let mut connection = self.connect(&dial.endpoint, dial.lane.protocol).await?;
        for orphan in &dial.orphans {
            connection.call(&orphan.kill_command()).await?;
        }
        if dial.primary && connection.hello.role != "master" {
            return Err(Error::Refused("it has become a replica".into()));
        }
        if dial.primary && dial.was_away {
            self.consult_sentinels(&dial.shard).await.map_err(Error::Refused)?;
        }
        let record = connection.record().await?;
        self.obey(dial, record).await.map_err(Error::Refused)?;
        if dial.lane.db != 0 {
            connection.call(&command!["SELECT", dial.lane.db.to_string()]).await?;
        }
        let value_bytes = value_limit(&mut connection).await?;
        let (identity, version) = (connection.identity().await?, connection.hello.version.clone());
        let (tcp, tls) = match connection.into_stream() {
            Stream::Plain(tcp) => (tcp, None),
            Stream::Tls(stream) => {
                let (tcp, tls) = stream.into_inner();
                (tcp, Some(tls.into()))
            }
        };
        Ok(Dialled { tcp: tcp.into_std()?, tls, identity, version, value_bytes })
    }

    /// The connection already has its name here. So a hand-over that starts later will find it,
    /// and one that started earlier shows in the record, or in the control plane's answer.
    async fn obey(&self, dial: &Dial, record: Option<Record>) -> Result<(), String> {
        match record {
            Some(record) if record.cluster != self.current_view().map.cluster => {
                Err(format!("it belongs to another Slotwise cluster ({})", record.cluster))
            }
            Some(record) if record.shard == dial.shard => {
                self.learn(|knowledge| knowledge.learn_record(record));
                Ok(())
            }
            _ if !dial.primary => Err("it has not yet got its primary's record".into()),
            _ => match self.ask(Message::Confirm { shard: dial.shard.clone() }).await {
                Ok(answer) if answer.map.is_some() => Ok(()),
                Ok(_) => Err("it has lost its record, and the control plane sent no map".into()),
                Err(error) => Err(format!(
                    "it has lost its record, and the control plane cannot confirm the map: {error}"
                )),
            },
        }
    }
}

async fn value_limit(connection: &mut Connection) -> Result<usize, Error> {
    const SETTING: &str = "proto-max-bulk-len";
    const REDIS_DEFAULT: usize = 512 << 20;
    match connection.call(&command!["CONFIG", "GET", SETTING]).await {
        Ok(reply) => Ok(reply
            .frame()
            .field(SETTING)
            .and_then(|value| value.text()?.parse().ok())
            .unwrap_or(REDIS_DEFAULT)),
        // Managed services forbid CONFIG.
        Err(Error::Refused(_)) => Ok(REDIS_DEFAULT),
        Err(error) => Err(error),
    }
}

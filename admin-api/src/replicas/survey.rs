//! One look at all the servers of a shard.

use std::{collections::HashMap, time::Duration};

use futures_util::future::join_all;
use slotwise_resp::Connection;
use slotwise_topology::{Address, Endpoint, Shard};
use tokio::time::timeout;

use super::is_same_server;
use crate::{
    backend::{Info, members},
    plane::Plane,
};

const PATIENCE: Duration = Duration::from_secs(1);

pub struct Survey {
    pub shard: Shard,
    /// `None` for a server that did not answer.
    pub primary: Option<Info>,
    /// In the shard's order. Read after the primary, so one that keeps up has reached its offset.
    pub replicas: Vec<Option<Info>>,
}

/// Keeps its connections from one survey to the next.
#[derive(Default)]
pub struct Surveyor(HashMap<Address, Connection>);

impl Surveyor {
    pub async fn survey(&mut self, plane: &Plane, shard: &Shard) -> Survey {
        let mut kept = std::mem::take(&mut self.0);
        let mut ask = |server| ask(plane, server, kept.remove(&server.address));
        let primary = ask(&shard.primary).await;
        let replicas: Vec<_> =
            shard.replicas.iter().map(|replica| ask(&replica.endpoint)).collect();
        let answers = std::iter::once(primary).chain(join_all(replicas).await);
        let mut infos = members(shard).zip(answers).map(|(server, answer)| {
            let (connection, info) = answer?;
            self.0.insert(server.address.clone(), connection);
            Some(info)
        });
        Survey { shard: shard.clone(), primary: infos.next().flatten(), replicas: infos.collect() }
    }
}

async fn ask(
    plane: &Plane,
    server: &Endpoint,
    kept: Option<Connection>,
) -> Option<(Connection, Info)> {
    let read = async {
        let mut connection = match kept {
            Some(connection) => connection,
            None => plane.backends.connect(server, "survey").await.ok()?,
        };
        let info = Info::read(&mut connection).await.ok()?;
        Some((connection, info))
    };
    // The watcher notices when a silent server is back, so nobody else need wait for it.
    if plane.backends.is_up(&server.address) { timeout(PATIENCE, read).await.ok()? } else { None }
}

impl Survey {
    /// The primary, if it answered as one.
    pub fn leader(&self) -> Option<&Info> {
        self.primary.as_ref().filter(|info| info.is_primary())
    }

    /// The replicas that answered.
    pub fn answers(&self) -> Vec<(&Endpoint, &Info)> {
        let replicas = self.shard.replicas.iter().zip(&self.replicas);
        replicas.filter_map(|(replica, info)| Some((&replica.endpoint, info.as_ref()?))).collect()
    }
}

/// The member of `shard` that is at `address`, under this name or another.
pub async fn member_at<'a>(shard: &'a Shard, address: &Address) -> Option<&'a Endpoint> {
    let members: Vec<_> = members(shard).collect();
    for member in members {
        if is_same_server(&member.address, address).await {
            return Some(member);
        }
    }
    None
}

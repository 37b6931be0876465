//! Decides whether a server may join the cluster, and says why not.

use std::time::Duration;

use futures_util::future::join_all;
use slotwise_resp::{Connection, Connector, Error, Protocol, command};
use slotwise_topology::{Address, Endpoint, Map, Record};

use super::{
    Info,
    libraries::{self, Libraries},
};
use crate::{Problem, plane::Plane, problem::counted, start::HOW_TO_RECOVER};

const PATIENCE: Duration = Duration::from_secs(5);
const MOST_DATABASES: u32 = 1 << 20;

/// A standalone server that is new enough.
pub struct Server {
    pub address: Address,
    pub run_id: String,
    pub info: Info,
    pub databases: u32,
    pub record: Option<Record>,
    pub libraries: Libraries,
}

pub async fn examine(connector: &Connector, endpoint: &Endpoint) -> Result<Server, Problem> {
    let unusable = |error: Error| {
        Problem::invalid(match error {
            Error::Refused(_) | Error::Record(_) => format!("{endpoint} cannot be used: {error}"),
            _ => format!("{endpoint} is unreachable: {error}; check the address and the server"),
        })
    };
    let connector = Connector { timeout: connector.timeout.min(PATIENCE), ..connector.clone() };
    let mut connection =
        connector.connect(endpoint, Protocol::Resp2, "slotwise:vet").await.map_err(unusable)?;
    let hello = connection.hello.clone();
    match hello.mode.as_str() {
        "cluster" => Err(format!(
            "{endpoint} runs in cluster mode; give a standalone server (cluster-enabled no)"
        )),
        "sentinel" => Err(format!("{endpoint} is a Sentinel; give a data server")),
        _ if hello.version.split('.').next().and_then(|major| major.parse().ok()) < Some(7) => Err(
            format!("{endpoint} runs version {:.20}; Slotwise needs 7.0 or newer", hello.version),
        ),
        _ => Ok(()),
    }
    .map_err(Problem::invalid)?;
    let info = Info::read(&mut connection).await.map_err(unusable)?;
    if info.has_section("Slotwise") || info.has_section("Router") {
        return Err(Problem::invalid(format!(
            "{endpoint} is a Slotwise router; give a data server"
        )));
    }
    Ok(Server {
        address: endpoint.address.clone(),
        run_id: info.run_id().to_owned(),
        record: connection.record().await.map_err(unusable)?,
        libraries: libraries::read(&mut connection).await.map_err(unusable)?,
        databases: count_databases(&mut connection).await.map_err(unusable)?,
        info,
    })
}

/// By `SELECT`, since managed services hide `CONFIG`.
async fn count_databases(connection: &mut Connection) -> Result<u32, Error> {
    let (mut exists, mut absent) = (0, MOST_DATABASES);
    while absent - exists > 1 {
        let middle = u32::midpoint(exists, absent);
        match connection.call(&command!["SELECT", middle.to_string()]).await {
            Ok(_) => exists = middle,
            Err(Error::Refused(_)) => absent = middle,
            Err(error) => return Err(error),
        }
    }
    Ok(absent)
}

/// Examines a server for a running cluster: it must be no member yet, under any name.
pub async fn newcomer(plane: &Plane, endpoint: &Endpoint) -> Result<Server, Problem> {
    let map = plane.map();
    let members: Vec<_> = map
        .shards
        .iter()
        .flat_map(|shard| super::members(shard).map(move |m| (shard, m)))
        .collect();
    let taken = |at: usize| {
        let (shard, member) = members[at];
        let alias = if member.address == endpoint.address { "" } else { " under another name" };
        Problem::conflict(format!(
            "{endpoint} is already in shard {}{alias} ({member}); add a different server",
            shard.id
        ))
    };
    if let Some(at) = members.iter().position(|(_, member)| member.address == endpoint.address) {
        return Err(taken(at));
    }
    let server = examine(&plane.backends.connector, endpoint).await?;
    let run_ids = join_all(members.iter().map(|(_, member)| run_id(plane, member))).await;
    if let Some(at) = run_ids.iter().position(|id| !id.is_empty() && *id == server.run_id) {
        return Err(taken(at));
    }
    if server.databases < map.databases {
        return Err(Problem::invalid(format!(
            "{endpoint} has {}, and the cluster uses {}; raise its `databases` setting",
            counted(server.databases.into(), "database"),
            map.databases
        )));
    }
    server.must_be_free_for(&map)?;
    Ok(server)
}

/// Asked afresh, since a member may have restarted since the watcher's last look.
async fn run_id(plane: &Plane, member: &Endpoint) -> String {
    let ask = async { Info::read(&mut plane.backends.connect(member, "vet").await?).await };
    let info = match tokio::time::timeout(Duration::from_secs(1), ask).await {
        Ok(Ok(info)) => info,
        _ => plane.backends.status(&member.address).map(|status| status.info).unwrap_or_default(),
    };
    info.run_id().to_owned()
}

impl Server {
    pub fn must_be_primary(&self) -> Result<(), Problem> {
        if self.info.is_primary() {
            return Ok(());
        }
        Err(Problem::invalid(format!(
            "{} is a replica; give its primary, or detach it with REPLICAOF NO ONE",
            self.address
        )))
    }

    pub fn must_be_empty(&self, way_out: &str) -> Result<(), Problem> {
        match self.info.keys() {
            0 => Ok(()),
            keys => Err(Problem::conflict(format!(
                "{} already holds {}; {way_out}",
                self.address,
                counted(keys, "key")
            ))),
        }
    }

    pub fn must_be_free_for(&self, map: &Map) -> Result<(), Problem> {
        match &self.record {
            Some(record) if record.cluster != map.cluster => Err(Problem::conflict(format!(
                "{} is shard {} of another Slotwise cluster ({}). If that cluster has lost its data \
                 directory, {HOW_TO_RECOVER}. If it is gone for good, run FUNCTION DELETE {} on \
                 the server",
                self.address,
                record.shard,
                record.cluster,
                Record::LIBRARY
            ))),
            _ => Ok(()),
        }
    }
}

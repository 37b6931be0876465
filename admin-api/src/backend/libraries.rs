//! Clients' function libraries, kept for shards that are added, restarted or given slots.
//!
//! A library is only ever added to a shard: cluster clients load them one shard at a time, so a
//! difference between shards is no reason to delete.

use std::collections::BTreeMap;

use slotwise_resp::{Connection, Error, Frame, command};
use slotwise_topology::{Record, ShardId};

use crate::{
    Problem,
    plane::Plane,
    store::{self, Statement},
};

/// Code by name.
pub type Libraries = BTreeMap<String, Vec<u8>>;

pub async fn read(server: &mut Connection) -> Result<Libraries, Error> {
    let reply = server.call(&command!["FUNCTION", "LIST", "WITHCODE"]).await?;
    let library = |entry: Frame<'_>| {
        let name = entry.field("library_name")?.text().filter(|name| *name != Record::LIBRARY)?;
        Some((name.to_owned(), entry.field("library_code")?.bytes()?.to_vec()))
    };
    Ok(reply.frame().elements().filter_map(library).collect())
}

/// Makes `libraries` the stored ones.
pub fn save(libraries: Libraries) -> Vec<Statement> {
    let insert = |(name, code): (String, Vec<u8>)| {
        sqlx::query("INSERT INTO libraries (name, code) VALUES (?, ?)").bind(name).bind(code)
    };
    let clear = sqlx::query("DELETE FROM libraries");
    std::iter::once(clear).chain(libraries.into_iter().map(insert)).collect()
}

/// Stores the libraries as this shard has them.
pub async fn snapshot(plane: &Plane, id: &ShardId) -> Result<(), Problem> {
    // Of two snapshots, the one that was read later must be stored later.
    let _in_order = plane.keepers.snapshots.lock().await;
    let primary = plane.map().shard(id).ok_or_else(|| Problem::no_shard(id))?.primary.clone();
    let libraries = async { read(&mut plane.backends.connect(&primary, "functions").await?).await };
    let libraries =
        libraries.await.map_err(|error| Problem::unavailable(format!("shard {id}: {error}")))?;
    Ok(store::commit(&plane.store.pool, save(libraries)).await?)
}

pub async fn add_missing(server: &mut Connection, libraries: &Libraries) -> Result<(), Error> {
    if libraries.is_empty() {
        return Ok(());
    }
    let (present, mut outcome) = (read(server).await?, Ok(()));
    for (name, code) in libraries.iter().filter(|(name, _)| !present.contains_key(*name)) {
        match server.call(&command!["FUNCTION", "LOAD", code]).await {
            Err(Error::Refused(text)) if text.contains("already exists") => {}
            Err(Error::Refused(text)) => {
                outcome = Err(Error::Refused(format!("{text} (loading the library {name})")));
            }
            other => drop(other?),
        }
    }
    outcome
}

/// A library that the server refuses is logged, since the shard is still of use without it.
pub async fn add_stored(plane: &Plane, server: &mut Connection) -> Result<(), Error> {
    let stored = sqlx::query_as("SELECT name, code FROM libraries").fetch_all(&plane.store.pool);
    let stored: Vec<(String, Vec<u8>)> = stored.await.map_err(std::io::Error::other)?;
    match add_missing(server, &stored.into_iter().collect()).await {
        Err(Error::Refused(text)) => {
            tracing::warn!("a function library could not be put back: {text}");
            Ok(())
        }
        outcome => outcome,
    }
}

//! A copy of the SQLite file, taken while the control plane runs.
//!
//! No answer of the API holds a password, so the copy's map has none. A start from it takes them
//! from `--backend` and `--recover-from`.

use std::path::Path;

use slotwise_topology::{Endpoint, Map};
use sqlx::{ConnectOptions, Connection, sqlite::SqliteConnectOptions};

use crate::{
    Problem,
    plane::Plane,
    store::{from_json, owner_only, to_json},
};

const DRAFT: &str = "backup.draft";

pub async fn take(plane: &Plane) -> Result<Vec<u8>, Problem> {
    let _one_at_a_time = plane.store.backing_up.lock().await;
    let path = plane.config.data_dir.join(DRAFT);
    let unwritable =
        |error| Problem::unavailable(format!("the backup could not be written: {error}"));
    owner_only(&path).and_then(|file| file.set_len(0)).map_err(unwritable)?;
    let content = match write(plane, &path).await {
        Ok(()) => tokio::fs::read(&path).await.map_err(unwritable),
        Err(error) => Err(error.into()),
    };
    tokio::fs::remove_file(&path).await.map_err(unwritable)?;
    content
}

async fn write(plane: &Plane, path: &Path) -> sqlx::Result<()> {
    sqlx::query("VACUUM INTO ?").bind(path.to_string_lossy()).execute(&plane.store.pool).await?;
    let mut copy = SqliteConnectOptions::new().filename(path).connect().await?;
    let map: String = sqlx::query_scalar("SELECT map FROM cluster").fetch_one(&mut copy).await?;
    let mut map: Map = from_json(&map)?;
    endpoints(&mut map).for_each(|endpoint| endpoint.password = None);
    sqlx::query("UPDATE cluster SET map = ?").bind(to_json(&map)).execute(&mut copy).await?;
    // The old row lingers in free pages until the file is rebuilt.
    sqlx::query("VACUUM").execute(&mut copy).await?;
    copy.close().await
}

/// Gives each server that lacks a password the login that `known` has for its address.
/// Returns whether there was any.
pub fn restore_logins(map: &mut Map, known: &[&Endpoint]) -> bool {
    let mut restored = false;
    for endpoint in endpoints(map).filter(|endpoint| endpoint.password.is_none()) {
        let same =
            |other: &&Endpoint| other.address == endpoint.address && other.password.is_some();
        if let Some(known) = known.iter().copied().find(same) {
            (*endpoint, restored) = (known.clone(), true);
        }
    }
    restored
}

fn endpoints(map: &mut Map) -> impl Iterator<Item = &mut Endpoint> {
    let members = map.shards.iter_mut().flat_map(|shard| {
        let replicas = shard.replicas.iter_mut().map(|replica| &mut replica.endpoint);
        std::iter::once(&mut shard.primary).chain(replicas)
    });
    members.chain(&mut map.sentinels)
}

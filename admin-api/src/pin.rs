//! Pinning a database changes where each of its keys belongs, so it must be empty.

use futures_util::future::try_join_all;
use slotwise_topology::{Map, Shard, Slot};

use crate::{
    Problem,
    backend::Info,
    plane::Plane,
    problem::counted,
    standstill::{self, Scope, briefly},
};

/// The slot that `db` gets. Hashing spreads several pinned databases over the shards.
pub fn slot_for(map: &Map, db: u32) -> Result<Slot, Problem> {
    if db == 0 {
        return Err(Problem::invalid("database 0 serves cluster clients; pin another one"));
    }
    if db >= map.databases {
        let last = map.databases - 1;
        return Err(Problem::not_found(format!("there is no database {db}; the last is {last}")));
    }
    Ok(Slot::of(format!("database {db}").as_bytes()))
}

fn must_be_empty<'a>(db: u32, servers: impl Iterator<Item = &'a Info>) -> Result<(), Problem> {
    let found = servers.flat_map(Info::databases).filter(|found| found.number == db);
    match found.map(|found| found.keys).sum() {
        0 => Ok(()),
        keys => Err(Problem::conflict(format!(
            "database {db} holds {}; its pin can change only while it is empty",
            counted(keys, "key")
        ))),
    }
}

pub async fn set(plane: &Plane, db: u32, pinned: bool) -> Result<(), Problem> {
    let slot = slot_for(&plane.map(), db)?;
    let _membership = plane.membership.lock().await;
    if plane.map().pinned.contains_key(&db) == pinned {
        return Ok(());
    }
    let _layout = plane.keep_slots_still().await?;
    // Once before the hold, so that a refusal costs clients nothing.
    check(plane, db).await?;
    let change = async {
        check(plane, db).await?;
        let mut draft = plane.cluster.edit().await;
        draft.map.pinned.remove(&db);
        draft.map.pinned.extend(pinned.then_some((db, slot)));
        draft.commit().await
    };
    standstill::during(plane, Scope::AllSlots, change).await?;
    match pinned {
        true => plane
            .events
            .record("database_pinned", format!("database {db} was pinned to slot {slot}")),
        false => plane.events.record("database_unpinned", format!("database {db} was unpinned")),
    }
    Ok(())
}

async fn check(plane: &Plane, db: u32) -> Result<(), Problem> {
    let map = plane.map();
    let owners = map.shards.iter().filter(|shard| !shard.slots.is_empty());
    must_be_empty(db, try_join_all(owners.map(|shard| info(plane, shard))).await?.iter())
}

async fn info(plane: &Plane, shard: &Shard) -> Result<Info, Problem> {
    let read =
        async { Info::read(&mut plane.backends.connect(&shard.primary, "pin").await?).await };
    briefly(shard, read).await
}

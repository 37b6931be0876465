//! Keeps each shard's record true, and puts back what a restarted primary has lost.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
};

use slotwise_resp::{Connection, Error, command};
use slotwise_topology::{Endpoint, Epoch, Map, Record, Shard, ShardId};

use super::{Info, Writer, libraries, scripts};
use crate::{
    plane::{Plane, lock},
    start::HOW_TO_RECOVER,
};

pub struct Keepers {
    by_shard: Mutex<HashMap<ShardId, Arc<tokio::sync::Mutex<Keeper>>>>,
    pub(super) snapshots: tokio::sync::Mutex<()>,
}

/// All writes of one shard's record go through its keeper, so they land in epoch order.
#[derive(Default)]
struct Keeper {
    /// Taken out while in use, so that a caller who gives up leaves no reply half read.
    session: Option<Session>,
    /// The server that was last seen complete.
    run_id: Option<String>,
    /// The newest stored script that it has.
    last_script: i64,
    /// Until the first contact, the epoch that this process started from.
    started_at: Option<Epoch>,
}

struct Session {
    primary: Endpoint,
    writer: Writer,
}

/// What a caller needs of the shard, beyond a true record.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Need {
    Record,
    /// It is about to gain slots.
    Scripts,
}

impl Keepers {
    pub fn new(map: &Map) -> Self {
        let keeper =
            || Arc::new(Keeper { started_at: Some(map.epoch), ..Keeper::default() }.into());
        let by_shard = map.shards.iter().map(|shard| (shard.id.clone(), keeper())).collect();
        Self { by_shard: Mutex::new(by_shard), snapshots: Default::default() }
    }
}

/// Takes the record off a shard that has left the map, so that its server is free for other use.
pub async fn retire(plane: &Plane, shard: &Shard) -> Result<(), Error> {
    let keeper = lock(&plane.keepers.by_shard).remove(&shard.id).unwrap_or_default();
    keeper.lock().await.session = None;
    drop_record(plane, &mut *plane.backends.writer(&shard.primary).await?).await
}

pub async fn drop_record(plane: &Plane, server: &mut Connection) -> Result<(), Error> {
    if server.record().await?.is_some_and(|record| record.cluster == plane.map().cluster) {
        server.call(&command!["FUNCTION", "DELETE", Record::LIBRARY]).await?;
    }
    Ok(())
}

/// On success the shard's primary carries the record of the current map, or else no record.
pub async fn sync(plane: &Plane, id: &ShardId, need: Need) -> Result<(), Error> {
    let gone = || Error::Refused(format!("shard {id} has been removed"));
    plane.map().shard(id).ok_or_else(gone)?;
    let keeper = lock(&plane.keepers.by_shard).entry(id.clone()).or_default().clone();
    let mut keeper = keeper.lock().await;
    let primary = plane.map().shard(id).ok_or_else(gone)?.primary.clone();
    if let Some(session) = keeper.session.take().filter(|session| session.primary == primary) {
        match keeper.tend(plane, id, session, need).await {
            // The server may have restarted since the connection was last used.
            Err(Error::Closed | Error::Io(_)) => {}
            outcome => return outcome,
        }
    }
    let mut session = Session { writer: plane.backends.writer(&primary).await?, primary };
    keeper.greet(plane, id, &mut session).await?;
    keeper.tend(plane, id, session, need).await
}

impl Keeper {
    async fn greet(
        &mut self,
        plane: &Plane,
        id: &ShardId,
        session: &mut Session,
    ) -> Result<(), Error> {
        let record = session.writer.record().await?;
        let info = Info::read(&mut session.writer).await?;
        if let Some(record) = &record {
            let map = plane.map();
            let swapped = record.shard != *id && map.shard(&record.shard).is_some();
            if record.cluster != map.cluster || (swapped && info.keys() > 0) {
                return Err(Error::Refused(format!(
                    "it carries the record of shard {} of cluster {}; check what runs at this address",
                    record.shard, record.cluster
                )));
            }
            refuse_newer(plane, record, self.started_at.unwrap_or(map.epoch))?;
        }
        let restarted = match &self.run_id {
            Some(run_id) => run_id != info.run_id(),
            None => record.is_none() || self.started_at.is_none(),
        };
        // These come before the record, whose absence keeps the routers waiting.
        if restarted {
            libraries::add_stored(plane, &mut session.writer).await?;
        }
        if restarted || (self.run_id.is_none() && info.number("number_of_cached_scripts") == 0) {
            self.last_script = scripts::load_after(plane, &mut session.writer, 0).await?;
        }
        (self.run_id, self.started_at) = (Some(info.run_id().into()), None);
        Ok(())
    }

    async fn tend(
        &mut self,
        plane: &Plane,
        id: &ShardId,
        mut session: Session,
        need: Need,
    ) -> Result<(), Error> {
        if need == Need::Scripts {
            self.last_script =
                scripts::load_after(plane, &mut session.writer, self.last_script).await?;
        }
        let found = session.writer.record().await?;
        let map = plane.map();
        if let Some(record) = &found {
            refuse_newer(plane, record, map.epoch)?;
        }
        let shard = map.shard(id).filter(|shard| shard.primary == session.primary);
        let wanted = map.record(shard.ok_or(Error::Refused("its primary has changed".into()))?);
        let had_one = found.is_some();
        if found.is_none_or(|found| is_outdated(found, &wanted)) {
            let load = command!["FUNCTION", "LOAD", "REPLACE", wanted.library_code()];
            match session.writer.call(&load).await {
                // A full server takes no record but can drop one. Routers then ask us instead.
                Err(Error::Refused(text)) if text.starts_with("OOM") => {
                    if had_one {
                        session
                            .writer
                            .call(&command!["FUNCTION", "DELETE", Record::LIBRARY])
                            .await?;
                    }
                }
                outcome => drop(outcome?),
            }
        }
        self.session = Some(session);
        Ok(())
    }
}

/// A router obeys only a record that is newer than its map. So one that freezes slots must have
/// the epoch of the present hold, not that of an earlier hold of the same slots.
pub fn is_outdated(found: Record, wanted: &Record) -> bool {
    let epoch = if wanted.frozen.is_empty() { wanted.epoch } else { found.epoch };
    Record { epoch, ..found } != *wanted
}

/// A record that this store cannot have written means that the store is not the newest.
fn refuse_newer(plane: &Plane, record: &Record, known: Epoch) -> Result<(), Error> {
    if record.epoch > known && record.cluster == plane.map().cluster {
        plane.cluster.halt(format!(
            "shard {} carries a record of epoch {}, but the SQLite file ends at epoch {known}; \
             {HOW_TO_RECOVER}",
            record.shard, record.epoch
        ));
    }
    plane.cluster.halted().map_or(Ok(()), |why| Err(Error::Refused(why)))
}

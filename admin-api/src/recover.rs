//! Rebuilds the map from a router's saved one, corrected by the backends' records.

use std::path::Path;

use futures_util::future::try_join_all;
use serde::Deserialize;
use slotwise_resp::{Connector, Error, Protocol};
use slotwise_topology::{Epoch, Map, Record, SLOT_COUNT, Shard, SlotSet};

use crate::{
    Problem,
    backend::libraries::{self, Libraries},
    cluster::State,
    settings::Settings,
};

const FORMAT: u32 = 1;
/// Routers and records that were out of reach may know later epochs. Those are never used again.
const SKIPPED_EPOCHS: u64 = 1000;

#[derive(Deserialize)]
struct Saved<M> {
    format: u32,
    map: M,
}

pub struct Recovered {
    pub state: State,
    pub libraries: Libraries,
    /// What the operator should know, for the event log.
    pub account: String,
}

pub async fn read(path: &Path) -> Result<Map, Problem> {
    let bad = |why: String| {
        Problem::invalid(format!("{} cannot be recovered from: {why}", path.display()))
    };
    // Serde's own text can quote a value, and the file holds passwords.
    let damaged = |error: serde_json::Error| {
        bad(format!(
            "it is no router's map.json (line {}, column {})",
            error.line(),
            error.column()
        ))
    };
    let bytes = tokio::fs::read(path).await.map_err(|error| bad(error.to_string()))?;
    let Saved::<serde::de::IgnoredAny> { format, .. } =
        serde_json::from_slice(&bytes).map_err(damaged)?;
    if format > FORMAT {
        return Err(bad(format!("it has format {format}, from a newer release")));
    }
    let Saved::<Map> { map, .. } = serde_json::from_slice(&bytes).map_err(damaged)?;
    let owned = map.shards.iter().fold(SlotSet::new(), |all, shard| &all | &shard.slots);
    let claims: usize = map.shards.iter().map(|shard| shard.slots.len()).sum();
    if owned.len() != SLOT_COUNT || claims != SLOT_COUNT || map.databases == 0 {
        return Err(bad("it does not give each slot one owner".into()));
    }
    Ok(map)
}

/// `None` if the store is no older than `saved`, so the flag is safe to leave in place.
pub async fn rebuild(
    connector: &Connector,
    stored: Option<&State>,
    saved: &Map,
) -> Result<Option<Recovered>, Problem> {
    match stored.map(|stored| &stored.map) {
        Some(stored) if stored.cluster != saved.cluster => {
            return Err(Problem::conflict(format!(
                "the saved map is of cluster {}, and the SQLite file of cluster {}; recover into an \
                 empty --data-dir",
                saved.cluster, stored.cluster
            )));
        }
        Some(stored) if stored.epoch >= saved.epoch => return Ok(None),
        _ => {}
    }
    let reads: Vec<_> = saved.shards.iter().map(|shard| examine(connector, shard)).collect();
    let (records, libraries): (Vec<_>, Vec<_>) = try_join_all(reads).await?.into_iter().unzip();
    let (map, undecided) = merge(saved.clone(), records.into_iter().flatten().collect())?;
    let libraries = libraries.into_iter().flatten().collect();
    let mut account = format!("the map was recovered from a router's, of epoch {}", saved.epoch);
    if !undecided.is_empty() {
        account +=
            &format!("; slots {undecided:.200} were in hand-over, and stay with their source");
    }
    account += "; `slotwise check` lists any keys that a migration left behind";
    let policy = map.policy.clone();
    let settings = Settings {
        write_quorum: policy.write_quorum,
        write_quorum_timeout_ms: policy.write_quorum_timeout_ms,
        replica_reads: policy.replica_reads,
        hot_key_copies: policy.hot_key_copies,
        ..stored.map(|stored| stored.settings.clone()).unwrap_or_default()
    };
    // An old list of copies could name keys that are no copies any more, so nothing is deleted.
    Ok(Some(Recovered { state: State { settings, ..State::new(map) }, libraries, account }))
}

async fn examine(
    connector: &Connector,
    shard: &Shard,
) -> Result<(Option<Record>, Libraries), Problem> {
    let read = async {
        let mut server =
            connector.connect(&shard.primary, Protocol::Resp2, "slotwise:recover").await?;
        Ok((server.record().await?, libraries::read(&mut server).await?))
    };
    read.await.map_err(|error: Error| {
        Problem::unavailable(format!(
            "shard {} ({}): {error}; recovery needs every primary, since any may have gained slots",
            shard.id, shard.primary
        ))
    })
}

/// Each slot goes by the latest word on it. Also returns those whose hand-over was left undecided.
fn merge(mut map: Map, mut records: Vec<Record>) -> Result<(Map, SlotSet), Problem> {
    let saved_at = map.epoch;
    records.retain(|record| record.cluster == map.cluster && record.epoch > saved_at);
    records.sort_by_key(|record| record.epoch);
    let (mut undecided, mut orphans) = (map.held.clone(), SlotSet::new());
    for record in &records {
        let Some(shard) = map.shard(&record.shard) else { continue };
        orphans |= &(&shard.slots - &record.owned);
        map.transfer(&record.owned, &record.shard);
        map.pinned = record.pinned.clone();
        undecided = &(&undecided - &record.owned) | &record.frozen;
    }
    // A target's record is written a moment before or after its source's.
    records.iter().for_each(|record| orphans -= &record.owned);
    if !orphans.is_empty() {
        return Err(Problem::conflict(format!(
            "slots {orphans:.200} have moved since epoch {saved_at}, to a shard that the saved map \
             does not know; recover from the map.json with the highest epoch"
        )));
    }
    let latest = records.last().map_or(saved_at, |record| record.epoch);
    map.epoch = Epoch(latest.0.saturating_add(SKIPPED_EPOCHS));
    Ok((map, undecided))
}

#[cfg(test)]
mod tests {
    use slotwise_topology::ClusterId;

    use super::*;

    fn map(epoch: u64, slots: &[&str]) -> Map {
        let mut map = Map { epoch: Epoch(epoch), ..Map::new(ClusterId::from_random(1), 16) };
        for (at, slots) in slots.iter().enumerate() {
            let shard =
                map.add_shard(format!("s{at}").parse().unwrap(), "cache:1".parse().unwrap());
            shard.slots = slots.parse().unwrap();
        }
        map
    }

    fn record(map: &Map, shard: usize) -> Record {
        map.record(&map.shards[shard])
    }

    #[test]
    fn a_target_that_has_its_record_wins_over_a_source_that_is_still_frozen() {
        let saved = map(5, &["0-99", "100-16383"]);
        let held = Map { held: "0-9".parse().unwrap(), epoch: Epoch(6), ..saved.clone() };
        let moved = map(7, &["10-99", "0-9,100-16383"]);

        let (merged, undecided) =
            merge(saved.clone(), vec![record(&moved, 1), record(&held, 0)]).unwrap();
        assert_eq!((&merged.shards[0].slots, undecided.len()), (&moved.shards[0].slots, 0));
        assert!(merged.epoch > moved.epoch);

        let (merged, undecided) =
            merge(saved.clone(), vec![record(&held, 0), record(&saved, 1)]).unwrap();
        assert_eq!((&merged.shards[0].slots, undecided), (&saved.shards[0].slots, held.held));
    }

    #[test]
    fn slots_that_went_to_an_unknown_shard_are_not_guessed() {
        let later = map(9, &["0-49", "100-16383", "50-99"]);
        let refusal = merge(map(5, &["0-99", "100-16383"]), vec![record(&later, 0)]).unwrap_err();
        assert!(refusal.detail.contains("slots 50-99"));
    }
}

//! One scan of one primary, over all its databases in turn.

use std::time::Duration;

use slotwise_resp::{Connection, Error, command, encode};
use slotwise_topology::{Shard, names};
use tokio::time::{Instant, sleep};

use super::{Tally, Volume};
use crate::{backend::Info, plane::Plane};

/// Few enough that other clients of the server hardly wait.
const BATCH_KEYS: u32 = 250;
const PUBLISH_EVERY: Duration = Duration::from_secs(1);

struct Scan {
    database: u32,
    /// `None` at the end.
    cursor: Option<Vec<u8>>,
    tally: Tally,
}

/// Returns false if it gave up early. With `outdated`, early estimates are better than the
/// figures there are, and are published as it goes.
pub async fn scan(plane: &Plane, shard: &Shard, outdated: bool) -> Result<bool, Error> {
    let mut connection = plane.backends.connect(&shard.primary, "sample").await?;
    let info = Info::read(&mut connection).await?;
    let volume = Volume::of(&info);
    let start = |database: crate::backend::Database| Scan {
        database: database.number,
        cursor: Some(b"0".into()),
        tally: Tally::new(database.keys),
    };
    let mut scans: Vec<Scan> = info.databases().map(start).collect();
    let (mut slots, mut publish_at) = (shard.slots.clone(), Instant::now());
    loop {
        for scan in &mut scans {
            let keys = scan.step(plane, &mut connection, volume).await?;
            let pace = plane.cluster.state().settings.sample_keys_per_sec;
            if pace == 0 {
                return Ok(false);
            }
            sleep(Duration::from_secs_f64(keys as f64 / f64::from(pace))).await;
        }
        // A slot that has left or arrived meanwhile was only partly seen.
        let map = plane.map();
        let Some(now) = map.shard(&shard.id) else { return Ok(false) };
        slots = &slots & &now.slots;
        let done = scans.iter().all(|scan| scan.cursor.is_none());
        if done || (outdated && Instant::now() >= publish_at) {
            plane.sample.publish(&slots, scans.iter().map(|scan| &scan.tally));
            publish_at = Instant::now() + PUBLISH_EVERY;
        }
        // The watcher's count may be a second older than ours, so only growth ends a pass early.
        let grown = Volume::of_shard(plane, now).is_some_and(|now| now.keys > 1.5 * volume.keys);
        if done || grown {
            return Ok(done);
        }
    }
}

impl Scan {
    /// Measures the next batch, and returns how many keys it had.
    async fn step(
        &mut self,
        plane: &Plane,
        connection: &mut Connection,
        volume: Volume,
    ) -> Result<usize, Error> {
        let Some(cursor) = self.cursor.take() else { return Ok(0) };
        connection.call(&command!["SELECT", self.database.to_string()]).await?;
        let page =
            connection.call(&command!["SCAN", cursor, "COUNT", BATCH_KEYS.to_string()]).await?;
        let found = page.frame().element(1).into_iter().flat_map(|keys| keys.elements());
        let keys: Vec<&[u8]> =
            found.filter_map(|key| key.bytes()).filter(|key| !names::is_internal(key)).collect();

        let mut commands = Vec::new();
        keys.iter()
            .for_each(|key| encode::command(&mut commands, &[b"MEMORY", &b"USAGE"[..], key]));
        let sizes = connection.pipeline(&commands, keys.len()).await?;
        let map = plane.map();
        for (key, size) in keys.iter().zip(sizes).filter(|(_, size)| !size.frame().is_null()) {
            // Some servers forbid MEMORY. Every key then counts as an average one.
            let bytes =
                size.frame().integer().map_or(volume.bytes / volume.keys, |bytes| bytes as f64);
            self.tally.count(map.slot_of(self.database, key), key, bytes);
        }

        let next = page.frame().element(0).and_then(|cursor| cursor.bytes());
        self.cursor = next.filter(|&cursor| cursor != b"0").map(Vec::from);
        if self.cursor.is_none() {
            self.tally.finish();
        }
        Ok(keys.len().max(1))
    }
}

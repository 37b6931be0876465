//! Finds, and where allowed deletes, a shard's keys in slots that it does not own.

use std::collections::BTreeMap;

use slotwise_topology::{ShardId, SlotSet, names::is_internal};

use super::{Failure, Peer, copier::encoded, marks::Marks, pieces::slot_of_temporary, scan::Scan};
use crate::{
    backend::keeper::{self, Need},
    plane::Plane,
};

const EXAMPLES: usize = 5;

/// The keys found in one database.
#[derive(Clone, Debug, Default)]
pub struct Found {
    pub keys: u64,
    pub slots: SlotSet,
    /// A few names, escaped.
    pub examples: Vec<String>,
}

/// Deletes the keys in `delete` and reports those in `report`, by database. The caller sees to it
/// that the shard gains none of these slots meanwhile.
pub async fn sweep(
    plane: &Plane,
    peer: &mut Peer,
    delete: &SlotSet,
    report: &SlotSet,
) -> Result<BTreeMap<u32, Found>, Failure> {
    let map = plane.map();
    let owned = &peer.shard_in(&map)?.slots;
    let (delete, report) = (delete - owned, report - owned);
    let (before, mut found) = (peer.info().await?, BTreeMap::<u32, Found>::new());
    if before.keys() == 0 {
        return Ok(found);
    }
    if !delete.is_empty() {
        // Its record may show that our map is not the newest, or still invite routers to these keys.
        keeper::sync(plane, &peer.shard, Need::Record)
            .await
            .map_err(|error| peer.failure(error))?;
    }
    let mut scan = Scan::start(plane, &peer.shard).await?;
    while let Some(page) = scan.next().await? {
        let mut doomed = Vec::new();
        for name in page.names() {
            let slot = match slot_of_temporary(name) {
                Some(slot) => slot,
                None if is_internal(name) => continue,
                None => map.slot_of(page.db, name),
            };
            if report.contains(slot) {
                let found = found.entry(page.db).or_default();
                found.keys += 1;
                found.slots.insert(slot);
                if found.examples.len() < EXAMPLES {
                    found.examples.push(name[..name.len().min(200)].escape_ascii().to_string());
                }
            }
            doomed.extend(delete.contains(slot).then_some(name));
        }
        if let (count @ 1.., names) = encoded(doomed.into_iter()) {
            peer.settle().await?;
            peer.select(page.db);
            peer.queue_with(&[b"UNLINK"], count, &names);
            peer.send().await?;
        }
    }
    let after = if delete.is_empty() { peer.info().await? } else { peer.replicate(plane).await? };
    Marks::of(&before).expect_no_upheaval(&Marks::of(&after), peer)?;
    Ok(found)
}

/// Deletes what the mover has left of `slots` on a shard, and strikes it from the store.
pub async fn drop_copies(plane: &Plane, shard: &ShardId, slots: &SlotSet) -> Result<(), Failure> {
    let copies = &plane.cluster.state().copies.on(shard) & slots;
    if copies.is_empty() {
        return Ok(());
    }
    let mut peer = Peer::open(plane, shard).await?;
    sweep(plane, &mut peer, &copies, &SlotSet::new()).await?;
    let mut draft = plane.cluster.edit().await;
    peer.shard_in(&draft.map)?;
    draft.copies.remove(shard, &copies);
    draft.commit().await?;
    Ok(())
}

//! What is checked before a migration is accepted.

use std::collections::BTreeMap;

use futures_util::{StreamExt, TryStreamExt, stream};
use slotwise_resp::Frame;
use slotwise_topology::{ShardId, SlotSet, names::INTERNAL_PREFIX};

use super::{Transfer, job::Tally};
use crate::{
    mover::{Failure, Peer, scan::names_in},
    plane::Plane,
    problem::sized,
};

const SAMPLE_KEYS: &[u8] = b"1000";
const SHARDS_AT_ONCE: usize = 16;

/// What a source showed of itself.
struct Sample {
    source: ShardId,
    label: String,
    /// One small key, to try on the targets.
    dump: Option<Vec<u8>>,
    /// Estimates, by target.
    outgoing: BTreeMap<ShardId, Tally>,
}

/// Returns how many keys each source is expected to give.
pub async fn check(
    plane: &Plane,
    moves: &[Transfer],
    allow_eviction: bool,
) -> Result<BTreeMap<ShardId, u64>, Failure> {
    let mut by_source: BTreeMap<&ShardId, Vec<(&ShardId, &SlotSet)>> = BTreeMap::new();
    let mut targets = std::collections::BTreeSet::new();
    for Transfer { from, to, slots } in moves {
        by_source.entry(from).or_default().push((to, slots));
        targets.insert(to);
    }
    let sampling: Vec<_> = by_source.iter().map(|(id, moves)| sample(plane, id, moves)).collect();
    let samples: Vec<_> = stream::iter(sampling).buffered(SHARDS_AT_ONCE).try_collect().await?;
    let trials: Vec<_> =
        targets.iter().map(|id| try_target(plane, id, &samples, allow_eviction)).collect();
    stream::iter(trials).buffered(SHARDS_AT_ONCE).try_collect::<()>().await?;
    let keys = |sample: &Sample| sample.outgoing.values().map(|tally| tally.keys).sum();
    Ok(samples.iter().map(|sample| (sample.source.clone(), keys(sample))).collect())
}

fn probe_name() -> String {
    format!("{INTERNAL_PREFIX}probe:{:x}", fastrand::u64(..))
}

/// A scan's first page is a fair sample, because its order is that of the names' hashes.
async fn sample(
    plane: &Plane,
    id: &ShardId,
    moves: &[(&ShardId, &SlotSet)],
) -> Result<Sample, Failure> {
    let (map, mut source) = (plane.map(), Peer::open(plane, id).await?);
    let info = source.info().await?;
    let mut outgoing: BTreeMap<_, _> =
        moves.iter().map(|(to, _)| ((*to).clone(), Tally::default())).collect();
    let mut dump = dump_of_a_new_key(&mut source).await?;
    for database in info.databases().filter(|database| database.number < map.databases) {
        source.select(database.number);
        let page = source.call(&[b"SCAN", b"0", b"COUNT", SAMPLE_KEYS]).await?;
        let names: Vec<&[u8]> = names_in(&page).collect();
        let target_of = |name| {
            moves.iter().find(|(_, slots)| slots.contains(map.slot_of(database.number, name)))
        };
        let moving: Vec<_> =
            names.iter().filter_map(|name| Some((*name, target_of(name)?.0))).collect();
        moving.iter().for_each(|(name, _)| source.ask(&[b"MEMORY", b"USAGE", name]));
        let (mut sampled, mut small) = (BTreeMap::<&ShardId, Tally>::new(), None);
        for (name, to) in moving {
            let bytes = source.reply().await?.frame().integer().map_or(0, i64::unsigned_abs);
            let tally = sampled.entry(to).or_default();
            *tally = *tally + Tally { keys: 1, bytes };
            small = small.or((bytes < 64 << 10).then_some(name));
        }
        let scale =
            |number: u64| (number as f64 * database.keys as f64 / names.len() as f64) as u64;
        for (to, Tally { keys, bytes }) in sampled {
            let tally = outgoing.entry(to.clone()).or_default();
            *tally = *tally + Tally { keys: scale(keys), bytes: scale(bytes) };
        }
        if let (None, Some(name)) = (&dump, small) {
            dump = source.call(&[b"DUMP", name]).await?.frame().bytes().map(<[u8]>::to_vec);
        }
    }
    // One big key in a sample would otherwise count many times over.
    outgoing
        .values_mut()
        .for_each(|tally| tally.bytes = tally.bytes.min(info.number("used_memory")));
    Ok(Sample { source: id.clone(), label: source.label, dump, outgoing })
}

/// `None` if the source is too full to take a key.
async fn dump_of_a_new_key(source: &mut Peer) -> Result<Option<Vec<u8>>, Failure> {
    let name = probe_name();
    let name = name.as_bytes();
    source.ask(&[b"SET", name, b"probe", b"PX", b"10000"]);
    source.ask(&[b"DUMP", name]);
    source.ask(&[b"DEL", name]);
    source.reply_or_error().await?;
    let dump = source.reply().await?;
    source.reply().await?;
    Ok(Frame::bytes(dump.frame()).map(<[u8]>::to_vec))
}

async fn try_target(
    plane: &Plane,
    id: &ShardId,
    samples: &[Sample],
    allow_eviction: bool,
) -> Result<(), Failure> {
    let mut target = Peer::open(plane, id).await?;
    let info = target.info().await?;
    target.expect_quorum(plane, target.shard_in(&plane.map())?.replicas.len())?;
    let needed: u64 = samples.iter().filter_map(|s| s.outgoing.get(id)).map(|t| t.bytes).sum();
    if needed > info.free_bytes() && !(allow_eviction && info.evicts()) {
        let or_evict = if info.evicts() { ", or pass allow_eviction if it is a cache" } else { "" };
        return Err(Failure::Full(format!(
            "{} has {} of memory free, and the slots hold about {}; raise its maxmemory or move \
             fewer slots{or_evict}",
            target.label,
            sized(info.free_bytes()),
            sized(needed)
        )));
    }
    for sample in samples.iter().filter(|sample| sample.outgoing.contains_key(id)) {
        let Some(dump) = &sample.dump else { continue };
        let name = probe_name();
        target.queue(&[b"RESTORE", name.as_bytes(), b"10000", dump]);
        target.queue(&[b"DEL", name.as_bytes()]);
        target.settle().await.map_err(|failure| {
            Failure::Lasting(format!(
                "a key from {} could not be restored: {failure}",
                sample.label
            ))
        })?;
    }
    Ok(())
}

//! `KEYS`, `RANDOMKEY` and `SWAPDB`. Copies that a migration has made stay invisible.

use slotwise_resp::{Args, Frame, command, encode};

use super::array_of;
use crate::{
    frontend::Caller,
    route::{Plan, Stop, plan},
    view::View,
    worker::Worker,
};

/// A sample may be a copy, so several are drawn.
const RANDOM_SAMPLES: usize = 64;

/// The keys in a shard's reply that are its own.
pub fn shown<'a>(
    view: &View,
    shard: usize,
    db: u32,
    keys: impl Iterator<Item = Frame<'a>>,
) -> impl Iterator<Item = Frame<'a>> {
    keys.filter(move |key| key.bytes().is_some_and(|key| view.shows(shard, db, key)))
}

pub fn keys(
    worker: &Worker,
    caller: Caller,
    args: Args<'_>,
    shards: Vec<usize>,
) -> Result<Plan, Stop> {
    let view = worker.view.clone();
    let plan = Plan::new(plan::to_each(&shards, args), move |_, replies| {
        Ok(array_of(
            shards
                .iter()
                .zip(replies)
                .flat_map(|(&shard, keys)| shown(&view, shard, caller.lane.db, keys.elements())),
        ))
    });
    Ok(plan.whole())
}

pub fn random_key(
    worker: &Worker,
    caller: Caller,
    args: Args<'_>,
    shards: Vec<usize>,
) -> Result<Plan, Stop> {
    let (view, samples) = (worker.view.clone(), (RANDOM_SAMPLES / shards.len()).max(2));
    let commands = || {
        [command!["DBSIZE"]].into_iter().chain(std::iter::repeat_n(args.frame().to_vec(), samples))
    };
    let parts =
        shards.iter().flat_map(|&shard| commands().map(move |command| (shard, command))).collect();
    let plan = Plan::new(parts, move |_, replies| {
        // Each shard's key wins in proportion to the shard's size.
        let (mut total, mut chosen) = (0, encode::null(caller.lane.protocol));
        for (&shard, replies) in shards.iter().zip(replies.chunks(samples + 1)) {
            let Some(key) =
                shown(&view, shard, caller.lane.db, replies[1..].iter().copied()).next()
            else {
                continue;
            };
            let size = replies[0].integer().unwrap_or(1).max(1);
            total += size;
            if fastrand::i64(0..total) < size {
                chosen = key.0;
            }
        }
        Ok(chosen.to_vec())
    });
    Ok(plan.whole())
}

pub fn swap_db(
    worker: &Worker,
    caller: Caller,
    args: Args<'_>,
    shards: Vec<usize>,
) -> Result<Plan, Stop> {
    if caller.port.is_some() {
        return Err("ERR SWAPDB is not allowed in cluster mode".into());
    }
    let numbers = [
        args.integer(1).ok_or("ERR invalid first DB index")?,
        args.integer(2).ok_or("ERR invalid second DB index")?,
    ];
    for number in numbers {
        if worker.view.map.pinned.contains_key(&worker.database(number)?) {
            return Err(format!(
                "ERR SWAPDB is refused: database {number} is pinned, so its keys are not \
                 where another database's would be"
            )
            .into());
        }
    }
    plan::agree(worker, caller, args, shards)
}

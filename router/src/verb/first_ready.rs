//! Pops and stream reads whose keys are on several shards.
//!
//! Blocking on each shard could take from two keys. So the keys are tried in order without
//! blocking, and between tries the backends' key tracking says when one has changed.

use std::{collections::VecDeque, sync::Arc};

use foldhash::HashMap;
use slotwise_resp::{Frame, Protocol, encode};

use super::{blocking::is_interrupted, encoded, pop::Pop};
use crate::{
    command::Effect,
    route::{Admitted, Stop},
    task::{Cx, Ticket, results},
    view::View,
    worker::{SECOND, Worker},
};

/// The clients that wait for each key, longest first.
#[derive(Default)]
pub struct Waiters(HashMap<Vec<u8>, VecDeque<Waiter>>);

#[derive(Clone, Copy)]
struct Waiter {
    client: usize,
    db: u32,
    /// What it gets, no other gets; so one such waiter is woken at a time.
    pops: bool,
}

/// One pass over the keys. `None` if none was ready. The first pass does not ask to be told of
/// changes, which spares a busy queue that cost.
pub async fn attempt(
    cx: &Cx,
    pop: &Pop,
    admitted: &Admitted,
    track: bool,
) -> Result<Option<Vec<u8>>, String> {
    let runs = pop.runs(&admitted.view);
    if track {
        cx.with(|worker, c| worker.start_waiting(c, pop));
        let track = |(shard, run): &(usize, std::ops::Range<usize>)| {
            cx.with(|worker, c| worker.track(c, *shard, pop.keys().get(run.clone())?))
        };
        cx.replies(runs.iter().filter_map(track).collect::<Vec<_>>()).await;
    }
    // Inside a transaction a blocking command answers at once.
    let ask = |shard: usize, command: Vec<u8>, effect: Effect| {
        cx.with(|worker, c| worker.ask_atomically(c, &admitted.link(shard), &command, 1, effect))
    };
    let effect = pop.command.effect;
    if !pop.reads_streams() {
        for (shard, run) in &runs {
            if let Some(found) = result_of(cx, ask(*shard, pop.for_run(run), effect)).await? {
                return Ok(Some(found));
            }
        }
        return Ok(None);
    }
    if effect == Effect::Write && !track && runs.len() > 1 {
        // Redis checks every stream before it delivers from any. So a run that will fail goes first.
        for (shard, run) in &runs {
            let (link, probes) = (admitted.link(*shard), pop.probes(run));
            let ticket = cx.with(|worker, c| {
                worker.ask_atomically(c, &link, &probes, run.len(), Effect::Look)
            });
            if results(&cx.reply(ticket).await)?.iter().any(|result| result.is_error())
                && let Some(found) = result_of(cx, ask(*shard, pop.for_run(run), effect)).await?
            {
                return Ok(Some(found));
            }
        }
    }
    let mut found = Vec::new();
    for ticket in
        runs.iter().map(|(shard, run)| ask(*shard, pop.for_run(run), effect)).collect::<Vec<_>>()
    {
        found.extend(result_of(cx, ticket).await?);
    }
    Ok((!found.is_empty())
        .then(|| join_streams(&found, cx.with(|worker, c| worker.clients[c].session.protocol()))))
}

async fn result_of(cx: &Cx, ticket: Ticket) -> Result<Option<Vec<u8>>, String> {
    let reply = cx.reply(ticket).await;
    let found = results(&reply)?.into_iter().find(|result| !result.is_null());
    found.map(|found| found.error().map_or(Ok(found.0.to_vec()), Err)).transpose()
}

fn join_streams(parts: &[Vec<u8>], protocol: Protocol) -> Vec<u8> {
    let values: usize = parts.iter().map(|part| Frame(part).elements().count()).sum();
    encoded(|out| {
        match protocol {
            Protocol::Resp2 => encode::array(out, values),
            Protocol::Resp3 => encode::map(out, protocol, values / 2),
        }
        parts.iter().for_each(|part| out.extend_from_slice(Frame(part).body()));
    })
}

/// Waits until another pass is worth making, and a second at most: tracking misses `SWAPDB` and
/// changes to consumer groups.
pub async fn await_change(cx: &Cx, pop: &Pop, seen: Arc<View>) {
    let recheck_at = cx.with(|worker, _| worker.now + SECOND);
    let changed = |worker: &mut Worker, c: usize| {
        let moved = pop.slots.iter().any(|&slot| worker.view.owner(slot) != seen.owner(slot));
        (moved || worker.task(c).signalled || is_interrupted(worker, c)).then_some(())
    };
    cx.until(Some(pop.deadline.map_or(recheck_at, |deadline| deadline.min(recheck_at))), changed)
        .await;
}

impl Worker {
    fn start_waiting(&mut self, c: usize, pop: &Pop) {
        self.task(c).signalled = false;
        if std::mem::replace(&mut self.task(c).is_waiter, true) {
            return;
        }
        let waiter = Waiter {
            client: c,
            db: self.clients[c].session.caller.lane.db,
            pops: !pop.reads_streams(),
        };
        for key in pop.keys() {
            self.waiters.0.entry(key.clone()).or_default().push_back(waiter);
        }
    }

    /// A shard that is down is passed over: the pop itself will say so.
    pub(super) fn open_trackers(
        &mut self,
        shards: impl Iterator<Item = usize>,
    ) -> Result<(), Stop> {
        let mut result = Ok(());
        for shard in shards {
            if let Err(stop @ Stop::Wait(_)) = self.tracker_link(self.shards[shard].primary, 0) {
                result = Err(stop);
            }
        }
        result
    }

    /// Asks the shard to report the next change to `keys`.
    fn track(&mut self, c: usize, shard: usize, keys: &[Vec<u8>]) -> Option<Ticket> {
        match self.tracker_link(self.shards.get(shard)?.primary, 0) {
            Ok(l) => {
                let exists: Vec<&[u8]> =
                    [&b"EXISTS"[..]].into_iter().chain(keys.iter().map(Vec::as_slice)).collect();
                Some(self.ask(
                    c,
                    &Ok(self.link_ref(l)),
                    &encoded(|out| encode::command(out, &exists)),
                    1,
                    Effect::Look,
                ))
            }
            // The connection has just broken. The next pass comes at once, and opens another.
            Err(_) => {
                self.task(c).signalled = !self.backends[self.shards[shard].primary].is_down();
                None
            }
        }
    }

    /// The next waiter of each key is woken in turn, since there may be more to pop.
    pub fn stop_waiting(&mut self, c: usize, keys: &[Vec<u8>]) {
        if !std::mem::take(&mut self.task(c).is_waiter) {
            return;
        }
        for key in keys {
            let Some(queue) = self.waiters.0.get_mut(key) else { continue };
            let Some(left) =
                queue.iter().position(|waiter| waiter.client == c).and_then(|at| queue.remove(at))
            else {
                continue;
            };
            if queue.is_empty() {
                self.waiters.0.remove(key);
            } else if left.pops {
                self.wake_waiters(Some(key));
            }
        }
    }

    /// `None` stands for every key.
    pub fn wake_waiters(&mut self, key: Option<&[u8]>) {
        let woken: Vec<usize> = match key {
            None => self.waiters.0.values().flatten().map(|waiter| waiter.client).collect(),
            Some(key) => {
                let mut databases = Vec::new();
                let is_first = |waiter: &&Waiter| {
                    let first = !waiter.pops || !databases.contains(&waiter.db);
                    databases.extend((first && waiter.pops).then_some(waiter.db));
                    first
                };
                self.waiters
                    .0
                    .get(key)
                    .into_iter()
                    .flatten()
                    .filter(is_first)
                    .map(|waiter| waiter.client)
                    .collect()
            }
        };
        for c in woken {
            self.task(c).signalled = true;
            self.wake(c);
        }
    }
}

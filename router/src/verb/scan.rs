//! `SCAN` over all shards, and `HSCAN`, `SSCAN` and `ZSCAN`, with cursors that outlive a migration.
//!
//! A cursor is a backend's cursor above a tag. For `SCAN` the tag is the shard's scan rank, which
//! the map raises whenever a running scan must see that shard again. For the others it stands for
//! the server, and a key that has moved is scanned from its start.

use std::sync::Arc;

use slotwise_resp::{Args, Frame};
use slotwise_topology::SCAN_RANK_BITS;

use super::{array_of, bulk, keyspace::shown, replacing};
use crate::{
    command::{Effect, Reach},
    frontend::Caller,
    route::{Claim, Plan, Stop},
    task::{Outcome, OwnedArgs},
    view::View,
    worker::Worker,
};

const DEFAULT_COUNT: usize = 10;
const TAG_MASK: u64 = (1 << SCAN_RANK_BITS) - 1;
static SERVER_HASH: crc::Crc<u32> = crc::Crc::<u32>::new(&crc::CRC_32_ISCSI);

fn cursor_at(args: Args<'_>, at: usize) -> Result<u64, Stop> {
    std::str::from_utf8(args.get(at))
        .ok()
        .and_then(|text| text.parse().ok())
        .ok_or_else(|| "ERR invalid cursor".into())
}

fn tagged(cursor: u64, tag: u64) -> Result<u64, String> {
    cursor
        .checked_mul(TAG_MASK + 1)
        .map(|cursor| cursor | tag)
        .ok_or_else(|| "ERR a backend's cursor is too large to be carried in ours".into())
}

/// The cursor and the page of a backend's reply.
fn page(reply: Frame<'_>) -> Result<(u64, Frame<'_>), String> {
    let parts =
        reply.element(0).and_then(|cursor| cursor.text()?.parse().ok()).zip(reply.element(1));
    parts.ok_or_else(|| {
        reply
            .error()
            .unwrap_or_else(|| "ERR a backend's reply to a scan is not a cursor and a page".into())
    })
}

/// Where a `SCAN` has got to.
struct Walk {
    view: Arc<View>,
    caller: Caller,
    /// The shards still to visit, the current one last.
    shards: Vec<usize>,
    cursor: u64,
    keys: Vec<Vec<u8>>,
}

impl Walk {
    fn new(view: Arc<View>, caller: Caller, mut shards: Vec<usize>, cursor: u64) -> Self {
        if caller.port.is_some() {
            return Self { view, caller, shards, cursor, keys: Vec::new() };
        }
        let rank = |shard: &usize| u64::from(view.map.shards[*shard].scan_rank);
        shards.sort_by_key(|shard| std::cmp::Reverse(rank(shard)));
        // A rank beyond every shard's is from another map, and the scan starts again.
        let from = Some(cursor & TAG_MASK)
            .filter(|from| shards.iter().any(|shard| rank(shard) >= *from))
            .unwrap_or(0);
        shards.retain(|shard| rank(shard) >= from);
        let cursor =
            if shards.last().map(rank) == Some(from) { cursor >> SCAN_RANK_BITS } else { 0 };
        Self { view, caller, shards, cursor, keys: Vec::new() }
    }

    fn request(&self, args: Args<'_>) -> Option<(usize, Vec<u8>)> {
        Some((*self.shards.last()?, replacing(args, 1, self.cursor.to_string().as_bytes())))
    }

    fn take(&mut self, shard: usize, reply: Frame<'_>) -> Result<(), String> {
        let keys;
        (self.cursor, keys) = page(reply)?;
        self.keys.extend(
            shown(&self.view, shard, self.caller.lane.db, keys.elements())
                .map(|key| key.0.to_vec()),
        );
        if self.cursor == 0 {
            self.shards.pop();
        }
        Ok(())
    }

    fn reply(self) -> Outcome {
        let cursor = match self.shards.last() {
            Some(&shard) if self.caller.port.is_none() => {
                tagged(self.cursor, self.view.map.shards[shard].scan_rank.into())?
            }
            _ => self.cursor,
        };
        Ok(array_of([bulk(cursor.to_string()), array_of(self.keys)]))
    }
}

pub fn alone(worker: &mut Worker, c: usize, args: Args<'_>) -> Result<(), Stop> {
    worker.drain_first(c)?;
    let (caller, mut claim) = (worker.clients[c].session.caller, Claim::whole());
    let mut walk = Walk::new(
        worker.view.clone(),
        caller,
        worker.reach(caller, Reach::Data)?,
        cursor_at(args, 1)?,
    );
    let admitted = worker.admit(c, &mut claim, walk.shards.iter().copied())?;
    let count_at = (2..args.len()).step_by(2).rfind(|&at| args.is(at, "COUNT"));
    let count =
        count_at.and_then(|at| args.integer(at + 1)?.try_into().ok()).unwrap_or(DEFAULT_COUNT);
    let args = OwnedArgs::new(args);
    worker.spawn(c, Some(claim), |cx| async move {
        while let Some((shard, request)) = walk.request(args.args()) {
            let reply = cx
                .reply(cx.with(|worker, c| {
                    worker.ask(c, &admitted.link(shard), &request, 1, Effect::Look)
                }))
                .await;
            walk.take(shard, reply.frame())?;
            if walk.cursor != 0 || walk.keys.len() >= count {
                break;
            }
        }
        walk.reply()
    });
    Ok(())
}

pub fn one_step(
    worker: &Worker,
    caller: Caller,
    args: Args<'_>,
    shards: Vec<usize>,
) -> Result<Plan, Stop> {
    let mut walk = Walk::new(worker.view.clone(), caller, shards, cursor_at(args, 1)?);
    let parts: Vec<_> = walk.request(args).into_iter().collect();
    let shards: Vec<usize> = parts.iter().map(|(shard, _)| *shard).collect();
    let plan = Plan::new(parts, move |_, replies| {
        shards.into_iter().zip(replies).try_for_each(|(shard, reply)| walk.take(shard, *reply))?;
        walk.reply()
    });
    Ok(plan.whole())
}

pub fn of_key(
    worker: &Worker,
    caller: Caller,
    args: Args<'_>,
    _: Vec<usize>,
) -> Result<Plan, Stop> {
    let (cursor, slot) =
        (cursor_at(args, 2)?, worker.view.map.slot_of(caller.lane.db, args.get(1)));
    worker.check_slots(&[slot])?;
    let shard = worker.view.owner(slot);
    let server = worker.view.map.shards[shard].primary.to_string();
    let tag = u64::from(SERVER_HASH.checksum(server.as_bytes())) & TAG_MASK;
    let own_cursor = if cursor & TAG_MASK == tag { cursor >> SCAN_RANK_BITS } else { 0 };
    let plan = Plan::new(
        vec![(shard, replacing(args, 2, own_cursor.to_string().as_bytes()))],
        move |_, replies| match page(replies[0])? {
            (0, _) => Ok(replies[0].0.to_vec()),
            (cursor, page) => Ok(array_of([&bulk(tagged(cursor, tag)?.to_string()), page.0])),
        },
    );
    Ok(plan.on_slots(vec![slot]))
}

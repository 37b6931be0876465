//! Commands such as `MGET`, whose keys can be dealt out to the shards and the replies merged.

use slotwise_resp::{Args, Frame, encode};
use slotwise_topology::Slot;
use smallvec::SmallVec;

use super::{Located, Obstacle, Plan, Stop};
use crate::{
    backend::Recipient,
    command::{Command, Effect, Keys},
    view::View,
    worker::Worker,
};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Merge {
    /// One value for each key, in the order asked.
    Values,
    Sum,
    Least,
    /// All parts say the same.
    Agree,
}

impl Merge {
    /// If any part is an error, that error is the reply.
    pub fn apply(
        self,
        parts: &[Frame<'_>],
        parts_of_keys: impl ExactSizeIterator<Item = u16>,
        out: &mut Vec<u8>,
    ) {
        if let Some(error) = parts.iter().find(|part| part.is_error()) {
            return out.extend_from_slice(error.0);
        }
        let numbers = parts.iter().filter_map(|part| part.integer());
        match self {
            Self::Agree => out.extend_from_slice(parts.first().map_or(encode::OK, |part| part.0)),
            Self::Sum => encode::integer(out, numbers.fold(0, i64::saturating_add)),
            Self::Least => encode::integer(out, numbers.min().unwrap_or(0)),
            Self::Values => {
                let mut values: SmallVec<[&[u8]; 16]> =
                    parts.iter().map(|part| part.body()).collect();
                encode::array(out, parts_of_keys.len());
                for part in parts_of_keys {
                    let value = Frame::take(&mut values[usize::from(part)]);
                    out.extend_from_slice(
                        value.map_or(b"-ERR a shard returned too few values\r\n", |value| value.0),
                    );
                }
            }
        }
    }
}

/// The keys of one command, grouped by shard.
#[derive(Default)]
pub struct Split {
    parts: Vec<Part>,
    parts_of_keys: Vec<u16>,
    /// Valid only where the part agrees, so it never needs clearing.
    parts_of_shards: Vec<u16>,
}

struct Part {
    shard: usize,
    link: usize,
    keys: usize,
    first_slot: Slot,
}

impl Split {
    fn deal(&mut self, view: &View, slots: &[Slot]) -> Result<(), Stop> {
        self.parts.clear();
        self.parts_of_keys.clear();
        self.parts_of_shards.resize(view.map.shards.len(), 0);
        for &slot in slots {
            if view.held.contains(slot) {
                return Err(Stop::Wait(Obstacle::Slot(slot)));
            }
            let shard = view.owner(slot);
            let part = &mut self.parts_of_shards[shard];
            if self.parts.get(usize::from(*part)).is_none_or(|known| known.shard != shard) {
                *part = self.parts.len() as u16;
                self.parts.push(Part { shard, link: 0, keys: 0, first_slot: slot });
            }
            self.parts[usize::from(*part)].keys += 1;
            self.parts_of_keys.push(*part);
        }
        Ok(())
    }

    /// For a split command inside a transaction.
    pub fn plan(
        view: &View,
        command: &Command,
        args: Args<'_>,
        located: &Located,
        merge: Merge,
    ) -> Result<Plan, Stop> {
        let mut split = Self::default();
        split.deal(view, &located.slots)?;
        let mut parts: Vec<(usize, Vec<u8>)> =
            split.parts.iter().map(|part| (part.shard, Vec::new())).collect();
        split
            .parts
            .iter()
            .zip(&mut parts)
            .for_each(|(part, (_, out))| open(out, command, args, part));
        for (&at, &part) in located.positions.iter().zip(&split.parts_of_keys) {
            parts[usize::from(part)].1.extend_from_slice(args.encoded(at, at + width(command) - 1));
        }
        Ok(Plan::merged(parts, merge, split.parts_of_keys).on_slots(located.slots.clone()))
    }
}

/// Arguments for each key.
fn width(command: &Command) -> usize {
    1 + usize::from(command.keys == Keys::Pairs)
}

fn open(out: &mut Vec<u8>, command: &Command, args: Args<'_>, part: &Part) {
    encode::array(out, 1 + part.keys * width(command));
    encode::bulk(out, args.get(0));
}

impl Worker {
    pub(super) fn forward_split(
        &mut self,
        c: usize,
        command: &'static Command,
        args: Args<'_>,
        located: &Located,
        merge: Merge,
    ) -> Result<(), Stop> {
        let mut split = std::mem::take(&mut self.split);
        let ready = self.prepare_split(c, command, args, located, &mut split);
        if ready.is_ok() {
            self.send_split(c, command, args, located, merge, &split);
        }
        self.split = split;
        ready
    }

    /// Nothing is sent until every part can be.
    fn prepare_split(
        &mut self,
        c: usize,
        command: &Command,
        args: Args<'_>,
        located: &Located,
        split: &mut Split,
    ) -> Result<(), Stop> {
        split.deal(&self.view, &located.slots)?;
        let mut wait = None;
        for part in &mut split.parts {
            match self.link_for(c, part.shard, command.effect) {
                Ok(l) => part.link = self.check_value_sizes(l, args).map(|()| l)?,
                // Carries on, so that the other shards are dialled at the same time.
                Err(stop @ Stop::Wait(_)) => wait = Some(stop),
                Err(stop) => return Err(stop),
            }
        }
        wait.map_or(Ok(()), Err)
    }

    fn send_split(
        &mut self,
        c: usize,
        command: &Command,
        args: Args<'_>,
        located: &Located,
        merge: Merge,
        split: &Split,
    ) {
        if split.parts.len() > 1 {
            self.clients[c].replies.reserve_merge(merge, split.parts.len(), &split.parts_of_keys);
        }
        for part in &split.parts {
            open(&mut self.links[part.link].out.tail, command, args, part);
            self.expect_for_client(c, part.link, command, part.first_slot, Recipient::Client);
            self.flush_link_soon(part.link);
        }
        let db = self.clients[c].session.caller.lane.db;
        for ((&at, &slot), &part) in
            located.positions.iter().zip(&located.slots).zip(&split.parts_of_keys)
        {
            let encoded = args.encoded(at, at + width(command) - 1);
            self.links[split.parts[usize::from(part)].link].out.put(encoded);
            self.tally.count_request(slot, encoded.len());
            self.tally.sample(db, args.get(at));
            if command.effect == Effect::Write && self.copies.covers(slot) {
                self.copies.drop_key(Some(args.get(at)));
            }
        }
    }
}

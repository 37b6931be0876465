//! A command that takes from the first key that is ready, in a form that can be sent again: for
//! some of its keys, with what is left of its timeout, and with `$` fixed to an id.

use std::ops::Range;

use slotwise_resp::{Args, Frame, command, encode, is_keyword};
use slotwise_topology::Slot;

use super::encoded;
use crate::{
    command::{Across, Command, Keys, Route, StreamOptions, Timeout},
    route::{Located, Stop, cross_slot},
    view::View,
    worker::{Micros, Worker},
};

pub struct Pop {
    pub command: &'static Command,
    arguments: Vec<Vec<u8>>,
    /// Positions in `arguments`.
    keys: Range<usize>,
    timeout_at: Option<usize>,
    pub slots: Vec<Slot>,
    /// `None` if it waits for ever, or if Redis will reject its timeout.
    pub deadline: Option<Micros>,
}

impl Pop {
    pub fn new(command: &'static Command, args: Args<'_>, located: &Located, now: Micros) -> Self {
        let timeout_at = match command.route {
            Route::Blocking(_, Timeout::FirstArgument) => Some(1),
            Route::Blocking(_, Timeout::LastArgument) => Some(args.len() - 1),
            Route::Blocking(_, Timeout::BlockOption) => StreamOptions::of(args).timeout,
            _ => None,
        };
        let seconds = timeout_at.and_then(|at| match command.keys {
            Keys::Streams => args.integer(at).map(|milliseconds| milliseconds as f64 / 1e3),
            _ => std::str::from_utf8(args.get(at)).ok()?.parse().ok(),
        });
        let first = located.positions.first().copied().unwrap_or(1);
        Self {
            command,
            arguments: args.from(0).map(<[u8]>::to_vec).collect(),
            keys: first..first + located.positions.len(),
            timeout_at,
            slots: located.slots.clone(),
            deadline: seconds
                .filter(|seconds| *seconds > 0.0 && *seconds < 1e9)
                .map(|seconds| now + (seconds * 1e6) as Micros),
        }
    }

    /// Finds the keys' slots again: their database may have been pinned or unpinned meanwhile.
    pub fn relocate(&mut self, worker: &Worker, c: usize) -> Result<(), Stop> {
        let caller = worker.clients[c].session.caller;
        for (slot, key) in self.slots.iter_mut().zip(&self.arguments[self.keys.clone()]) {
            *slot = worker.view.map.slot_of(caller.lane.db, key);
        }
        let one_slot_only = worker.is_strict(caller)
            || matches!(self.command.route, Route::Blocking(Across::Refused, _));
        if one_slot_only && self.slots.iter().any(|slot| *slot != self.slots[0]) {
            return Err(cross_slot());
        }
        Ok(())
    }

    pub fn blocks(&self) -> bool {
        self.timeout_at.is_some()
    }

    pub fn reads_streams(&self) -> bool {
        self.command.keys == Keys::Streams
    }

    pub fn keys(&self) -> &[Vec<u8>] {
        &self.arguments[self.keys.clone()]
    }

    /// The keys cut wherever the shard changes, as ranges of [`Self::keys`] with their shard.
    pub fn runs(&self, view: &View) -> Vec<(usize, Range<usize>)> {
        let mut end = 0;
        let numbered = |run: &[Slot]| {
            end += run.len();
            (view.owner(run[0]), end - run.len()..end)
        };
        self.slots.chunk_by(|a, b| view.owner(*a) == view.owner(*b)).map(numbered).collect()
    }

    /// The whole command, with what is left of its timeout.
    pub fn remaining(&self, now: Micros) -> Vec<u8> {
        let mut arguments: Vec<&[u8]> = self.arguments.iter().map(Vec::as_slice).collect();
        // Never 0, which means for ever. Redis rounds seconds down, hence the last digit.
        let milliseconds =
            self.deadline.map(|deadline| deadline.saturating_sub(now).div_ceil(1000).max(1));
        let left = milliseconds.map(|ms| {
            if self.reads_streams() {
                ms.to_string()
            } else {
                format!("{}.{:03}1", ms / 1000, ms % 1000)
            }
        });
        if let (Some(at), Some(left)) = (self.timeout_at, &left) {
            arguments[at] = left.as_bytes();
        }
        encoded(|out| encode::command(out, &arguments))
    }

    /// Commands without effect, of which one fails if an `XREADGROUP` for this run would.
    pub fn probes(&self, run: &Range<usize>) -> Vec<u8> {
        let options = &self.arguments[..self.keys.start];
        let group = options.windows(2).find(|pair| is_keyword(&pair[0], "GROUP"));
        let group = group.map_or(&[][..], |pair| &pair[1]);
        let probe = |key: usize| {
            let id = Some(&self.arguments[self.keys.end + key][..]).filter(|id| *id != b">");
            command!["XPENDING", self.keys()[key], group, id.unwrap_or(b"0"), "+", "0"]
        };
        run.clone().flat_map(probe).collect()
    }

    /// The command for one run of its keys.
    pub fn for_run(&self, run: &Range<usize>) -> Vec<u8> {
        let (before, after) =
            (&self.arguments[..self.keys.start], &self.arguments[self.keys.end..]);
        let (count, run) = (run.len().to_string(), run.start..run.end.min(self.keys.len()));
        let mut arguments: Vec<&[u8]> =
            before.iter().chain(&self.keys()[run.clone()]).map(Vec::as_slice).collect();
        match self.command.keys {
            Keys::Streams if !self.keys.is_empty() => {
                arguments.extend(after[run].iter().map(Vec::as_slice))
            }
            _ => arguments.extend(after.iter().map(Vec::as_slice)),
        }
        if let (Keys::Counted(at), false) = (self.command.keys, self.keys.is_empty()) {
            arguments[at] = count.as_bytes();
        }
        encoded(|out| encode::command(out, &arguments))
    }

    /// The keys of an `XREAD` whose id is still `$`. Sent again later, that would skip entries.
    pub fn open_ended(&self) -> Vec<usize> {
        let applies = self.command.name == "xread" && self.blocks();
        (0..self.keys.len())
            .filter(|key| applies && self.arguments[self.keys.end + key] == b"$")
            .collect()
    }

    pub fn fix_id(&mut self, key: usize, id: &[u8]) {
        self.arguments[self.keys.end + key] = id.to_vec();
    }

    /// A command that returns to its key what `reply` took.
    pub fn put_back(&self, reply: Frame<'_>) -> Option<Vec<u8>> {
        let (key, taken) = (reply.element(0)?.bytes()?, reply.element(1)?);
        let from_left =
            self.arguments.get(self.keys.end).is_some_and(|side| is_keyword(side, "LEFT"));
        let (start, values): (&[&[u8]], Vec<Frame<'_>>) = match self.command.name {
            "blpop" => return Some(command!["LPUSH", key, taken.bytes()?]),
            "brpop" => return Some(command!["RPUSH", key, taken.bytes()?]),
            "bzpopmin" | "bzpopmax" => {
                return Some(command![
                    "ZADD",
                    key,
                    "NX",
                    reply.element(2)?.bytes()?,
                    taken.bytes()?
                ]);
            }
            "blmpop" => {
                (&[if from_left { b"LPUSH" } else { b"RPUSH" }, key], taken.elements().collect())
            }
            "bzmpop" => {
                (&[b"ZADD", key, b"NX"], taken.elements().flat_map(Frame::elements).collect())
            }
            _ => return None,
        };
        // Backwards: a list gets its order back, and each score comes before its member.
        let arguments: Vec<&[u8]> = start
            .iter()
            .copied()
            .chain(values.into_iter().rev().filter_map(Frame::bytes))
            .collect();
        Some(encoded(|out| encode::command(out, &arguments)))
    }
}

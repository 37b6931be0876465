//! Finds a command's slots. Whether it may run depends on these alone, never on which shards
//! have them today.

use slotwise_resp::Args;
use slotwise_topology::{Slot, hash_tag};

use super::Stop;
use crate::{
    command::{Across, Command, Keys, Route, SortOptions},
    frontend::Caller,
    worker::Worker,
};

const MOST_KEPT_KEYS: usize = 64 * 1024;

/// The positions of a command's keys, and the slot of each.
#[derive(Clone, Default)]
pub struct Located {
    pub positions: Vec<usize>,
    /// A command without keys has one slot all the same.
    pub slots: Vec<Slot>,
}

pub enum Spread {
    One(Slot),
    /// Never [`Across::Refused`].
    Several(Across),
}

impl Located {
    pub fn for_reuse(self) -> Self {
        if self.positions.capacity() > MOST_KEPT_KEYS { Self::default() } else { self }
    }
}

pub fn cross_slot() -> Stop {
    "CROSSSLOT Keys in request don't hash to the same slot; give them one {hash tag}, \
     or keep them in a pinned database"
        .into()
}

impl Worker {
    pub fn locate(
        &self,
        caller: Caller,
        command: &Command,
        args: Args<'_>,
        located: &mut Located,
    ) -> Result<Spread, Stop> {
        let (map, db) = (&self.view.map, caller.lane.db);
        let Located { positions, slots } = located;
        positions.clear();
        slots.clear();
        command.keys.find(args, positions);
        match map.pinned.get(&db) {
            Some(&slot) => slots.resize(positions.len().max(1), slot),
            None if positions.is_empty() => slots.push(self.slot_for_no_key(caller)),
            None => slots.extend(positions.iter().map(|&at| Slot::of(args.get(at)))),
        }
        if let Some(other) = self.other_database(caller, command, args)? {
            let destination = map.slot_of(other, args.get(positions[0]));
            if command.keys == Keys::Move {
                slots.push(destination)
            } else {
                slots[0] = destination
            }
        }
        let one = slots.iter().all(|slot| *slot == slots[0]);
        if command.keys == Keys::Sort
            && !map.pinned.contains_key(&db)
            && !patterns_stay_in(args, one.then_some(slots[0]))
        {
            return Err(cross_slot());
        }
        match command.route {
            _ if one => Ok(Spread::One(slots[0])),
            Route::Keyed(across) | Route::Blocking(across, _)
                if across != Across::Refused && !self.is_strict(caller) =>
            {
                Ok(Spread::Several(across))
            }
            _ => Err(cross_slot()),
        }
    }

    pub fn is_strict(&self, caller: Caller) -> bool {
        caller.port.is_some() || self.hub.config.strict_slots
    }

    fn slot_for_no_key(&self, caller: Caller) -> Slot {
        let on_port = |shard| {
            Slot::all().find(|&slot| {
                self.view.owner(slot) == shard && self.view.published_owner(slot) == shard
            })
        };
        caller.port.and_then(on_port).unwrap_or(Slot::FIRST)
    }

    /// A number that is no integer is left for the backend to reject.
    fn other_database(
        &self,
        caller: Caller,
        command: &Command,
        args: Args<'_>,
    ) -> Result<Option<u32>, Stop> {
        let Some(number) = command.keys.other_database(args).and_then(|at| args.integer(at)) else {
            return Ok(None);
        };
        match command.keys {
            Keys::Move if caller.port.is_some() => {
                Err("ERR MOVE is not allowed in cluster mode".into())
            }
            _ if caller.port.is_some() && number != 0 => {
                Err("ERR Copying to another database is not allowed in cluster mode".into())
            }
            _ => self.database(number).map(Some),
        }
    }

    pub fn database(&self, number: i64) -> Result<u32, Stop> {
        u32::try_from(number)
            .ok()
            .filter(|db| *db < self.view.map.databases)
            .ok_or_else(|| "ERR DB index is out of range".into())
    }
}

/// Whether every key that `SORT` could look up is in `slot`, whatever stands in for the `*`.
fn patterns_stay_in(args: Args<'_>, slot: Option<Slot>) -> bool {
    SortOptions::of(args).patterns.into_iter().all(|at| {
        let fixed = args.get(at).split(|&byte| byte == b'*').next().unwrap_or_default();
        hash_tag(fixed).is_some() && Some(Slot::of(fixed)) == slot
    })
}

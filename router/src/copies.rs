//! Local copies of the replies for the hottest keys.
//!
//! A copy is armed by reading the key's lifetime on a tracking connection. Reads sent after that
//! fill it, on the connection that also carries the worker's writes; so a copy is never older
//! than a write that this worker has sent, and each such write drops it.

use foldhash::HashMap;
use slotwise_resp::{Args, Frame, Protocol, command};
use slotwise_topology::{Slot, SlotSet};

use crate::{
    backend::{Pending, Recipient},
    hub::lock,
    view::View,
    worker::{Micros, SECOND, Worker},
};

/// Bounds how stale a copy can be when a backend's invalidation never comes.
pub const COPY_LIFE: Micros = SECOND;
const REPLIES_PER_KEY: usize = 64;
const MOST_FILLS: usize = 256;
const LONGEST_REQUEST_BYTES: usize = 8192;

#[derive(Default)]
pub struct Copies {
    /// The slots of `keys`, so that other requests pay for one bit test.
    slots: SlotSet,
    keys: HashMap<Vec<u8>, Copy>,
    /// Reads on their way, by client and place.
    fills: HashMap<(usize, u64), Fill>,
}

struct Copy {
    db: u32,
    slot: Slot,
    state: State,
    /// Each with its protocol and request; empty while the reply is on its way.
    replies: Vec<(Protocol, Vec<u8>, Vec<u8>)>,
}

#[derive(Clone, std::marker::Copy, PartialEq)]
enum State {
    Cold,
    Arming { version: u64 },
    Armed { version: u64, until: Micros },
}

struct Fill {
    key: Vec<u8>,
    state: State,
    at: usize,
}

pub enum Lookup {
    Answered,
    /// The read's reply is to become the copy.
    Wanted,
    Missed,
}

impl Copy {
    fn clear(&mut self) {
        self.state = State::Cold;
        self.replies.clear();
    }
}

impl Copies {
    #[inline]
    pub fn covers(&self, slot: Slot) -> bool {
        self.slots.contains(slot)
    }

    /// `None` stands for every key.
    pub fn drop_key(&mut self, key: Option<&[u8]>) {
        match key {
            Some(key) => self.keys.get_mut(key).into_iter().for_each(Copy::clear),
            None => self.drop_where(|_| true),
        }
    }

    pub fn drop_slot(&mut self, slot: Slot) {
        if self.covers(slot) {
            self.drop_where(|other| other == slot);
        }
    }

    /// Drops the copies of slots that are held, or that have moved since the view `before`.
    pub fn follow(&mut self, before: &View, view: &View) {
        self.drop_where(|slot| view.held.contains(slot) || view.owner(slot) != before.owner(slot));
        if !view.map.policy.hot_key_copies || view.map.pinned != before.map.pinned {
            (self.slots, self.keys) = Default::default();
        }
    }

    fn drop_where(&mut self, affected: impl Fn(Slot) -> bool) {
        self.keys.values_mut().filter(|copy| affected(copy.slot)).for_each(Copy::clear);
    }
}

impl Worker {
    /// Once a second: takes over the router's list of hot keys.
    pub fn choose_copies(&mut self) {
        if !self.view.map.policy.hot_key_copies {
            return;
        }
        let mut before = std::mem::take(&mut self.copies.keys);
        for hot in lock(&self.hub.totals).worth_copying.iter().rev() {
            let cold = || Copy {
                db: hot.db,
                slot: self.view.map.slot_of(hot.db, &hot.key),
                state: State::Cold,
                replies: Vec::new(),
            };
            self.copies.keys.insert(
                hot.key.clone(),
                before.remove(&hot.key).filter(|copy| copy.db == hot.db).unwrap_or_else(cold),
            );
        }
        self.copies.slots = self.copies.keys.values().map(|copy| copy.slot).collect();
    }

    pub fn look_up_copy(&mut self, c: usize, shard: usize, args: Args<'_>) -> Lookup {
        let (client, key) = (&mut self.clients[c], args.get(1));
        let lane = client.session.caller.lane;
        // A check-and-set needs the value as it is now.
        let allowed = client.watch.is_none() && client.session.no_copies_until <= self.now;
        let Some(copy) = self.copies.keys.get_mut(key).filter(|copy| allowed && copy.db == lane.db)
        else {
            return Lookup::Missed;
        };
        match copy.state {
            State::Armed { until, .. } if self.now < until => {}
            State::Arming { .. } => return Lookup::Missed,
            _ => {
                self.start_arming(shard, lane.db, key);
                return Lookup::Missed;
            }
        }
        match copy
            .replies
            .iter()
            .find(|(protocol, request, _)| *protocol == lane.protocol && request == args.frame())
        {
            Some((.., reply)) if !reply.is_empty() => {
                client.replies.push(reply);
                self.tally.own.count(
                    client.session.last_command.map_or(0, |command| command.id),
                    0,
                    false,
                );
                self.tally.counts.copy_hits += 1;
                self.flush_soon(c);
                Lookup::Answered
            }
            None if copy.replies.len() < REPLIES_PER_KEY
                && self.copies.fills.len() < MOST_FILLS
                && args.frame().len() <= LONGEST_REQUEST_BYTES =>
            {
                let fill = Fill { key: key.to_vec(), state: copy.state, at: copy.replies.len() };
                copy.replies.push((lane.protocol, args.frame().to_vec(), Vec::new()));
                self.copies.fills.insert((c, client.replies.next_place()), fill);
                Lookup::Wanted
            }
            _ => Lookup::Missed,
        }
    }

    fn start_arming(&mut self, shard: usize, db: u32, key: &[u8]) {
        let (tracker, version) = (self.tracker_link(self.shards[shard].primary, db), self.serial());
        let Some(copy) = self.copies.keys.get_mut(key) else { return };
        copy.clear();
        if let Ok(l) = tracker {
            copy.state = State::Arming { version };
            self.send(
                l,
                &command!["PTTL", key],
                Pending { recipient: Recipient::Copy, number: version, ..Pending::NOBODY },
            );
        }
    }

    pub fn arm_copy(&mut self, version: u64, asked_at: Micros, lifetime: Frame<'_>) {
        let Some(copy) =
            self.copies.keys.values_mut().find(|copy| copy.state == State::Arming { version })
        else {
            return;
        };
        copy.state = lifetime.integer().map_or(State::Cold, |milliseconds| {
            let life = Micros::try_from(milliseconds)
                .map_or(COPY_LIFE, |milliseconds| COPY_LIFE.min(milliseconds.saturating_mul(1000)));
            State::Armed { version, until: asked_at + life }
        });
    }

    pub fn fill_copy(&mut self, c: usize, place: u64, reply: Frame<'_>) {
        let Some(fill) = self.copies.fills.remove(&(c, place)).filter(|_| !reply.is_error()) else {
            return;
        };
        let used: usize = self
            .copies
            .keys
            .values()
            .flat_map(|copy| &copy.replies)
            .map(|(_, request, reply)| request.len() + reply.len())
            .sum();
        if let Some(copy) =
            self.copies.keys.get_mut(&fill.key).filter(|copy| copy.state == fill.state)
            && used + reply.0.len() <= self.limits.copy_bytes
        {
            copy.replies[fill.at].2 = reply.0.to_vec();
        }
    }
}

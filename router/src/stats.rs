//! Counts what the router serves. Workers count in plain memory of their own, and add it to the
//! router's totals on each tick.

mod hot_keys;
pub mod metrics;
mod slots;

use std::{collections::BTreeMap, time::Duration};

use hot_keys::{HotKeys, Sampler};
use slots::SlotLoads;
use slotwise_topology::{
    ShardId, Slot,
    link::{HotKey, LATENCY_BOUNDS_US, Load},
};

use crate::{
    hub::lock,
    worker::{Micros, Worker},
};

const BUCKETS: usize = LATENCY_BOUNDS_US.len() + 1;
/// A key is worth copying from this share of all keyed requests, and this many a second.
const COPY_SHARE: f64 = 0.005;
const COPY_RATE: f64 = 100.0;

macro_rules! counts {
    ($($name:ident),+) => {
        #[derive(Clone, Copy, Default, PartialEq)]
        pub struct Counts {
            $(pub $name: u64),+
        }

        impl Counts {
            fn add(&mut self, other: Self) {
                $(self.$name += other.$name;)+
            }
        }
    };
}

counts!(
    requests,
    errors,
    holds,
    held_requests,
    moved,
    asked,
    cross_shard_transactions,
    copy_hits,
    failed_logins
);

/// The replies to one command.
#[derive(Clone, Default)]
pub struct Replies {
    errors: u64,
    latency_sum_us: u64,
    buckets: [u64; BUCKETS],
}

/// By command id.
#[derive(Default)]
pub struct CommandTally(Vec<Option<Box<Replies>>>);

/// One worker's counts since its last tick.
#[derive(Default)]
pub struct Tally {
    pub counts: Counts,
    /// Commands that no single backend answered.
    pub own: CommandTally,
    slots: SlotLoads,
    sampler: Sampler,
}

#[derive(Default)]
pub struct Totals {
    pub counts: Counts,
    pub accept_errors: u64,
    pub rejected_connections: u64,
    pub slow_clients: u64,
    commands: BTreeMap<(Option<ShardId>, &'static str), Replies>,
    /// The rest is since the last report.
    reported: Counts,
    latency: [u64; BUCKETS],
    slots: Vec<[u64; 2]>,
    hot_keys: HotKeys,
    pub worth_copying: Vec<HotKey>,
}

impl CommandTally {
    #[inline]
    pub fn count(&mut self, command: u16, latency: Micros, error: bool) {
        if self.0.len() <= command.into() {
            self.0.resize(usize::from(command) + 1, None);
        }
        let replies = self.0[usize::from(command)].get_or_insert_default();
        // The bounds double, so the bucket is a count of bits.
        let bucket = (latency.saturating_sub(1) / Micros::from(LATENCY_BOUNDS_US[0]))
            .checked_ilog2()
            .map_or(0, |bits| bits as usize + 1);
        replies.buckets[bucket.min(BUCKETS - 1)] += 1;
        replies.latency_sum_us += latency;
        replies.errors += u64::from(error);
    }
}

impl Tally {
    #[inline]
    pub fn count_request(&mut self, slot: Slot, bytes: usize) {
        self.slots.count(slot, 1, bytes);
    }

    #[inline]
    pub fn count_bytes(&mut self, slot: Slot, bytes: usize) {
        self.slots.count(slot, 0, bytes);
    }

    #[inline]
    pub fn sample(&mut self, db: u32, key: &[u8]) {
        self.sampler.see(db, key);
    }
}

impl Worker {
    pub fn publish_tally(&mut self) {
        let tally = &mut self.tally;
        if tally.counts == Counts::default()
            && tally.own.0.is_empty()
            && self.backends.iter().all(|(_, backend)| backend.tally.0.is_empty())
        {
            return;
        }
        let totals = &mut *lock(&self.hub.totals);
        totals.counts.add(std::mem::take(&mut tally.counts));
        tally.slots.drain_into(&mut totals.slots);
        tally.sampler.drain_into(&mut totals.hot_keys);
        let by_shard =
            self.backends.iter_mut().map(|(_, backend)| (Some(&backend.shard), &mut backend.tally));
        for (shard, commands) in by_shard.chain([(None, &mut tally.own)]) {
            for (id, replies) in
                commands.0.drain(..).enumerate().filter_map(|(id, replies)| Some((id, replies?)))
            {
                let total = totals
                    .commands
                    .entry((shard.cloned(), self.view.commands.name_of(id)))
                    .or_default();
                total.errors += replies.errors;
                total.latency_sum_us += replies.latency_sum_us;
                totals.counts.errors += replies.errors;
                for (bucket, count) in replies.buckets.into_iter().enumerate() {
                    total.buckets[bucket] += count;
                    totals.latency[bucket] += count;
                }
            }
        }
    }
}

impl Totals {
    pub fn take_load(&mut self, interval: Duration) -> Load {
        let (now, before) = (self.counts, std::mem::replace(&mut self.reported, self.counts));
        let (hot_keys, keyed_per_sec) = self.hot_keys.close_interval(interval);
        self.worth_copying = hot_keys
            .iter()
            .filter(|hot| hot.ops_per_sec >= COPY_RATE.max(keyed_per_sec * COPY_SHARE))
            .cloned()
            .collect();
        let slots = Slot::all().zip(self.slots.drain(..)).filter(|(_, load)| *load != [0; 2]);
        Load {
            interval_ms: interval.as_millis() as u64,
            requests: now.requests - before.requests,
            errors: now.errors - before.errors,
            latency: std::mem::take(&mut self.latency).to_vec(),
            slots: slots.map(|(slot, [requests, bytes])| (slot, requests, bytes)).collect(),
            hot_keys,
            cross_shard_transactions: now.cross_shard_transactions
                - before.cross_shard_transactions,
            copy_hits: now.copy_hits - before.copy_hits,
            ..Load::default()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_latency_lands_in_the_first_bucket_that_holds_it() {
        for latency in
            LATENCY_BOUNDS_US.into_iter().flat_map(|bound| [bound, bound + 1]).chain([0, u32::MAX])
        {
            let mut tally = CommandTally::default();
            tally.count(0, latency.into(), false);
            let wanted =
                LATENCY_BOUNDS_US.iter().position(|bound| latency <= *bound).unwrap_or(BUCKETS - 1);
            assert_eq!(tally.0[0].as_ref().unwrap().buckets[wanted], 1, "{latency}");
        }
    }
}

//! Each replica's link and lag, and whether routers may read it.

use std::{
    collections::{HashMap, VecDeque},
    sync::Mutex,
};

use slotwise_topology::{Address, Map, Replica};
use tokio::time::Instant;

use super::survey::Survey;
use crate::{
    api::topology::{Link, ReplicaView},
    backend::{Info, followers::Position, members},
    plane::lock,
};

/// More than an hour of surveys, which is the highest `max_replica_lag_ms`.
const KEPT_OFFSETS: usize = 8192;

#[derive(Default)]
pub struct Healths(Mutex<HashMap<Address, Health>>);

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Health {
    pub link: Link,
    pub lag: Option<Lag>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Lag {
    pub bytes: u64,
    pub ms: u64,
}

/// When the primary was first seen at each offset.
#[derive(Default)]
pub struct Timeline {
    history: String,
    offsets: VecDeque<(u64, Instant)>,
}

impl Healths {
    pub fn view(&self, replica: &Replica) -> ReplicaView {
        let health = lock(&self.0).get(&replica.endpoint.address).copied();
        let Health { link, lag } = health.unwrap_or(Health { link: Link::Syncing, lag: None });
        ReplicaView {
            address: replica.endpoint.to_string(),
            zone: replica.zone.clone(),
            link,
            lag_bytes: lag.map(|lag| lag.bytes),
            lag_ms: lag.map(|lag| lag.ms),
            readable: replica.readable,
        }
    }

    pub(super) fn set(&self, replica: &Address, health: Health) {
        lock(&self.0).insert(replica.clone(), health);
    }

    /// Forgets the servers that are replicas no longer.
    pub(super) fn keep_to(&self, map: &Map) {
        let replicas: Vec<_> = map.shards.iter().flat_map(|shard| members(shard).skip(1)).collect();
        lock(&self.0).retain(|address, _| replicas.iter().any(|r| r.address == *address));
    }
}

impl Timeline {
    pub fn note(&mut self, position: Position, now: Instant) {
        if self.history != position.history {
            *self = Self { history: position.history, offsets: VecDeque::new() };
        }
        if self.offsets.back().is_none_or(|(offset, _)| *offset < position.offset) {
            self.offsets.push_back((position.offset, now));
        }
        if self.offsets.len() > KEPT_OFFSETS {
            self.offsets.pop_front();
        }
    }

    /// A replica's data is as old as the first write that it lacks.
    fn lag(&self, reached: u64, now: Instant) -> Lag {
        let missed =
            self.offsets.get(self.offsets.partition_point(|(offset, _)| *offset <= reached));
        Lag {
            bytes: self.offsets.back().map_or(0, |(latest, _)| latest.saturating_sub(reached)),
            ms: missed.map_or(0, |(_, since)| (now - *since).as_millis() as u64),
        }
    }
}

impl Health {
    pub fn of(
        address: &Address,
        replica: Option<&Info>,
        survey: &Survey,
        timeline: &Timeline,
    ) -> Self {
        let link = replica.map_or(Link::Unreachable, |info| link(address, info, survey.leader()));
        let reached =
            replica.filter(|_| link == Link::Up).map(|info| info.number("slave_repl_offset"));
        Self { link, lag: reached.map(|reached| timeline.lag(reached, Instant::now())) }
    }
}

pub fn link(address: &Address, replica: &Info, primary: Option<&Info>) -> Link {
    let Some(primary) = primary.filter(|_| !replica.is_primary()) else { return Link::Down };
    let start = Position { offset: 0, ..Position::of_primary(primary) };
    let awaits_copy = |(other, online): (Address, bool)| other.port == address.port && !online;
    if start.is_reached_by(replica) {
        Link::Up
    } else if replica.number("master_sync_in_progress") + replica.number("loading") > 0
        || primary.replicas().any(awaits_copy)
    {
        Link::Syncing
    } else {
        Link::Down
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn lag_runs_from_the_first_write_that_is_missing() {
        let (mut timeline, start) = (Timeline::default(), Instant::now());
        let at = |seconds| start + Duration::from_secs(seconds);
        for (seconds, offset) in [(0, 100), (1, 200), (2, 200), (3, 500)] {
            timeline.note(Position { history: "a".into(), offset }, at(seconds));
        }
        assert_eq!(timeline.lag(150, at(4)), Lag { bytes: 350, ms: 3000 });
        assert_eq!(timeline.lag(200, at(4)), Lag { bytes: 300, ms: 1000 });
        assert_eq!(timeline.lag(510, at(4)), Lag { bytes: 0, ms: 0 });
        timeline.note(Position { history: "b".into(), offset: 7 }, at(5));
        assert_eq!(timeline.lag(7, at(6)), Lag { bytes: 0, ms: 0 });
    }
}

//! What the workers route by: a snapshot of the map, corrected by what backends and Sentinels
//! know better, and laid out for lookups by slot.

use std::{collections::HashMap, sync::Arc};

use slotwise_topology::{
    Address, ClusterId, Epoch, Map, Record, SLOT_COUNT, ShardId, Slot, SlotSet,
};

use crate::command::Commands;

const NOBODY: u16 = u16::MAX;

/// Everything that the router has heard, from which each [`View`] is made.
#[derive(Default)]
pub struct Knowledge {
    pub map: Option<Arc<Map>>,
    /// Only those newer than the map.
    pub records: HashMap<ShardId, Record>,
    /// The Sentinels' latest config epoch and primary, by the name under which they watch it.
    pub failovers: HashMap<String, (u64, Address)>,
    pub commands: Arc<Commands>,
    views: u64,
}

pub struct View {
    /// Counts this router's views; several may share an epoch.
    pub serial: u64,
    pub map: Map,
    pub commands: Arc<Commands>,
    /// Slots whose requests must wait.
    pub held: SlotSet,
    /// Records have changed the map, so it may lack shards and its scan order is not to be trusted.
    pub overruled: bool,
    /// Some slot or shard is held, or the map is overruled or missing.
    pub unsettled: bool,
    owners: Box<[u16; SLOT_COUNT]>,
    /// The owners that cluster clients are told of.
    published: Box<[u16; SLOT_COUNT]>,
}

impl Knowledge {
    /// Returns whether the map is newer than the one known.
    pub fn learn_map(&mut self, map: Arc<Map>) -> bool {
        if self.map.as_ref().is_some_and(|known| known.epoch >= map.epoch) {
            return false;
        }
        self.records.retain(|_, record| record.epoch > map.epoch);
        let watched = |name: &String| {
            map.shards.iter().flat_map(|shard| &shard.sentinel).any(|watch| watch.name == *name)
        };
        self.failovers.retain(|name, _| watched(name));
        self.map = Some(map);
        true
    }

    /// Returns whether the record is newer than all that is known of its shard.
    pub fn learn_record(&mut self, record: Record) -> bool {
        let known = self.records.get(&record.shard).map(|known| known.epoch);
        let news = Some(record.epoch) > known.or(self.map.as_ref().map(|map| map.epoch));
        if news {
            self.records.insert(record.shard.clone(), record);
        }
        news
    }

    pub fn learn_failover(&mut self, name: &str, config_epoch: u64, primary: Address) -> bool {
        let news = config_epoch > self.failovers.get(name).map_or(0, |known| known.0);
        if news {
            self.failovers.insert(name.into(), (config_epoch, primary));
        }
        news
    }

    pub fn next_view(&mut self) -> View {
        let no_map = || Map { epoch: Epoch(0), ..Map::new(ClusterId::from_random(0), 16) };
        let mut map = self.map.as_deref().cloned().unwrap_or_else(no_map);
        let overruled = self.obey_records(&mut map);
        self.obey_sentinels(&mut map);
        self.views += 1;
        View::new(self.views, map, self.commands.clone(), overruled)
    }

    fn obey_records(&self, map: &mut Map) -> bool {
        let mut records: Vec<&Record> = self.records.values().collect();
        records.sort_by_key(|record| record.epoch);
        let mut overruled = false;
        for record in records {
            let Some(shard) = map.shard(&record.shard) else { continue };
            overruled |= shard.slots != record.owned || !record.frozen.is_empty();
            overruled |= map.pinned != record.pinned;

            // Slots that it has given up wait until a map or another record says where they went.
            let lost = &shard.slots - &record.owned;
            map.transfer(&record.owned, &record.shard);
            map.pinned.clone_from(&record.pinned);
            map.held = &(&map.held - &record.owned) | &(&record.frozen | &lost);
        }
        overruled
    }

    fn obey_sentinels(&self, map: &mut Map) {
        for shard in &mut map.shards {
            let Some(watch) = &shard.sentinel else { continue };
            let Some((config_epoch, address)) = self.failovers.get(&watch.name) else { continue };
            if *config_epoch > watch.config_epoch && *address != shard.primary.address {
                let promoted =
                    shard.replicas.iter().find(|replica| replica.endpoint.address == *address);
                shard.primary = promoted.map_or_else(
                    || shard.primary.at(address.clone()),
                    |replica| replica.endpoint.clone(),
                );
                // Until the control plane has looked, no replica is known to follow the new primary.
                shard.replicas.iter_mut().for_each(|replica| replica.readable = false);
            }
        }
    }
}

impl View {
    fn new(serial: u64, map: Map, commands: Arc<Commands>, overruled: bool) -> Self {
        let mut owners = Box::new([NOBODY; SLOT_COUNT]);
        let mut served = SlotSet::new();
        for (index, shard) in (0..).zip(&map.shards) {
            shard.slots.iter().for_each(|slot| owners[slot.index()] = index);
            if !shard.held {
                served |= &shard.slots;
            }
        }
        let mut published = owners.clone();
        // Of two entries for one slot, the earlier names the owner that clients know.
        for entry in map.unpublished.iter().rev() {
            if let Some(source) = map.shards.iter().position(|shard| shard.id == entry.source) {
                entry.slots.iter().for_each(|slot| published[slot.index()] = source as u16);
            }
        }
        let held = &(&SlotSet::all() - &served) | &map.held;
        let unsettled = overruled || !held.is_empty() || map.shards.iter().any(|shard| shard.held);
        Self { serial, map, commands, held, overruled, unsettled, owners, published }
    }

    /// The index of the slot's shard. Only a held slot can have none.
    #[inline]
    pub fn owner(&self, slot: Slot) -> usize {
        self.owners[slot.index()].into()
    }

    #[inline]
    pub fn published_owner(&self, slot: Slot) -> usize {
        self.published[slot.index()].into()
    }

    pub fn position(&self, shard: &ShardId) -> Option<usize> {
        self.map.shards.iter().position(|other| other.id == *shard)
    }

    /// Whether clients may see this key on this shard: it is neither a copy nor a temporary.
    pub fn shows(&self, shard: usize, db: u32, key: &[u8]) -> bool {
        self.owner(self.map.slot_of(db, key)) == shard
            && !slotwise_topology::names::is_internal(key)
    }
}

#[cfg(test)]
mod tests {
    use slotwise_topology::SentinelWatch;

    use super::*;

    fn two_shards() -> Knowledge {
        let mut map = Map { epoch: Epoch(5), ..Map::new(ClusterId::from_random(1), 16) };
        for (id, slots) in [("a", "0-99"), ("b", "100-16383")] {
            let shard = map.add_shard(id.parse().unwrap(), format!("{id}:1").parse().unwrap());
            shard.slots = slots.parse().unwrap();
            shard.sentinel = Some(SentinelWatch { name: id.into(), config_epoch: 2 });
        }
        Knowledge { map: Some(Arc::new(map)), ..Knowledge::default() }
    }

    fn record(shard: &str, epoch: u64, owned: &str, frozen: &str) -> Record {
        let (owned, frozen) = (owned.parse().unwrap(), frozen.parse().unwrap());
        Record {
            cluster: ClusterId::from_random(1),
            shard: shard.parse().unwrap(),
            epoch: Epoch(epoch),
            owned,
            frozen,
            pinned: [].into(),
        }
    }

    #[test]
    fn with_no_map_everything_waits() {
        assert_eq!(Knowledge::default().next_view().held.len(), SLOT_COUNT);
    }

    #[test]
    fn records_carry_a_router_through_a_hand_over() {
        let mut knowledge = two_shards();
        assert!(!knowledge.learn_record(record("a", 5, "0-9", "")));
        knowledge.learn_record(record("a", 6, "0-99", "0-9"));
        assert_eq!(knowledge.next_view().held.to_string(), "0-9");
        knowledge.learn_record(record("a", 7, "10-99", ""));
        assert_eq!(knowledge.next_view().held.to_string(), "0-9");
        knowledge.learn_record(record("b", 7, "0-9,100-16383", ""));
        let view = knowledge.next_view();
        assert_eq!((view.held.len(), view.owner(Slot::FIRST), view.overruled), (0, 1, true));
    }

    #[test]
    fn a_router_that_missed_a_pin_learns_it_from_a_record() {
        let mut knowledge = two_shards();
        knowledge.learn_record(Record {
            pinned: [(3, Slot::LAST)].into(),
            ..record("a", 7, "0-99", "")
        });
        assert_eq!(knowledge.next_view().map.slot_of(3, b"key"), Slot::LAST);
    }

    #[test]
    fn an_old_claim_yields_to_a_newer_one() {
        let mut knowledge = two_shards();
        knowledge.learn_record(record("b", 7, "0-9,100-16383", ""));
        knowledge.learn_record(record("a", 9, "0-99", "5"));
        let view = knowledge.next_view();
        assert_eq!((view.held.to_string().as_str(), view.owner(Slot::FIRST)), ("5", 0));
    }

    #[test]
    fn only_a_newer_failover_changes_the_primary() {
        let mut knowledge = two_shards();
        knowledge.learn_failover("a", 2, "old:1".parse().unwrap());
        knowledge.learn_failover("b", 3, "new:1".parse().unwrap());
        let primaries: Vec<_> =
            knowledge.next_view().map.shards.iter().map(|s| s.primary.to_string()).collect();
        assert_eq!(primaries, ["a:1", "new:1"]);
    }
}

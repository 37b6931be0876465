//! Who owns each slot, in the form that the strategies work on.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{Map, SLOT_COUNT, ShardId, Slot, SlotSet};

pub const MAX_WEIGHT: u32 = 1000;

/// A shard as the strategies see it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Member {
    pub id: ShardId,
    #[serde(default = "one")]
    #[schema(minimum = 1, maximum = 1000, default = 1)]
    pub weight: u32,
}

fn one() -> u32 {
    1
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Layout {
    /// In the order added. Weight 0 marks a shard that is to give up all its slots.
    pub members: Vec<Member>,
    /// For each slot, an index into `members`.
    pub owners: Vec<usize>,
}

/// Slots that go from one shard to another.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Move {
    pub from: ShardId,
    pub to: ShardId,
    #[schema(value_type = Vec<Vec<u16>>, example = json!([[0, 99]]))]
    pub slots: SlotSet,
}

impl Layout {
    pub fn of(map: &Map) -> Self {
        let mut owners = vec![0; SLOT_COUNT];
        let mut members = Vec::new();
        for (at, shard) in map.shards.iter().enumerate() {
            shard.slots.iter().for_each(|slot| owners[slot.index()] = at);
            members.push(Member { id: shard.id.clone(), weight: shard.weight });
        }
        Self { members, owners }
    }

    pub fn weights(&self) -> Vec<f64> {
        self.members.iter().map(|member| member.weight.into()).collect()
    }

    /// Each member's slots.
    pub fn slots(&self) -> Vec<SlotSet> {
        let mut sets = vec![SlotSet::new(); self.members.len()];
        Slot::all().zip(&self.owners).for_each(|(slot, &owner)| sets[owner].insert(slot));
        sets
    }

    /// How many slots each member has.
    pub fn counts(&self) -> Vec<usize> {
        let mut counts = vec![0; self.members.len()];
        self.owners.iter().for_each(|&owner| counts[owner] += 1);
        counts
    }

    /// Adds up a figure per slot into one per member.
    pub fn totals(&self, per_slot: &[f64]) -> Vec<f64> {
        let mut totals = vec![0.0; self.members.len()];
        self.owners.iter().zip(per_slot).for_each(|(&owner, value)| totals[owner] += value);
        totals
    }

    /// The slots that have another owner in `after`, which lists the same members.
    pub fn changed<'a>(&'a self, after: &'a Self) -> impl Iterator<Item = usize> + 'a {
        (0..SLOT_COUNT).filter(|&slot| self.owners[slot] != after.owners[slot])
    }

    /// One move for each pair of source and target.
    pub fn moves_to(&self, after: &Self) -> Vec<Move> {
        let mut pairs: BTreeMap<(usize, usize), SlotSet> = BTreeMap::new();
        for slot in self.changed(after) {
            let pair = (self.owners[slot], after.owners[slot]);
            pairs.entry(pair).or_default().insert(Slot::wrapping(slot));
        }
        let id = |at: usize| self.members[at].id.clone();
        pairs
            .into_iter()
            .map(|((from, to), slots)| Move { from: id(from), to: id(to), slots })
            .collect()
    }
}

/// The members that are to have slots, each with its index.
pub fn staying(members: &[Member]) -> Vec<(usize, &Member)> {
    members.iter().enumerate().filter(|(_, member)| member.weight > 0).collect()
}

/// The same in order of id, so that the order of adding makes no difference.
pub fn staying_by_id(members: &[Member]) -> Vec<(usize, &Member)> {
    let mut staying = staying(members);
    staying.sort_by_key(|(_, member)| &member.id);
    staying
}

pub fn total_weight(members: &[Member]) -> usize {
    members.iter().map(|member| member.weight as usize).sum()
}

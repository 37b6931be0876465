//! Lists a source's keys by slot, since a standalone server cannot.

use slotwise_topology::{Map, SLOT_COUNT, Slot, SlotSet, names::is_internal};

use super::{Failure, names::Names, scan::Scan};

pub struct Index {
    by_slot: Vec<Names>,
    /// The slots that fit in memory, in the order of moving. The rest need another pass.
    slots: Vec<Slot>,
    listed: SlotSet,
    bytes: usize,
}

/// Covers as many of `slots`, from the first on, as `limit_bytes` has room for. That is none if
/// the first alone is too heavy.
pub async fn build(
    mut scan: Scan,
    map: &Map,
    slots: &[Slot],
    limit_bytes: impl Fn() -> usize,
) -> Result<Index, Failure> {
    let mut index = Index::new(slots);
    while !index.slots.is_empty()
        && let Some(page) = scan.next().await?
    {
        let pinned = map.pinned.get(&page.db).copied();
        for name in page.names() {
            index.add(pinned.unwrap_or_else(|| Slot::of(name)), page.db, name);
        }
        index.shrink_to(limit_bytes());
    }
    Ok(index)
}

impl Index {
    fn new(slots: &[Slot]) -> Self {
        Self {
            by_slot: vec![Names::default(); SLOT_COUNT],
            slots: slots.into(),
            listed: slots.iter().copied().collect(),
            bytes: 0,
        }
    }

    fn add(&mut self, slot: Slot, db: u32, name: &[u8]) {
        if self.listed.contains(slot) && !is_internal(name) {
            self.bytes += self.by_slot[slot.index()].push(db, name);
        }
    }

    fn shrink_to(&mut self, limit_bytes: usize) {
        while self.bytes > limit_bytes
            && let Some(slot) = self.slots.pop()
        {
            self.listed.remove(slot);
            self.take(slot);
        }
    }

    pub fn covered(&self) -> usize {
        self.slots.len()
    }

    pub fn keys(&self) -> usize {
        self.by_slot.iter().map(Names::len).sum()
    }

    pub fn keys_in(&self, slot: Slot) -> usize {
        self.by_slot[slot.index()].len()
    }

    pub fn take(&mut self, slot: Slot) -> Names {
        let names = std::mem::take(&mut self.by_slot[slot.index()]);
        self.bytes -= names.allocated();
        names
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn over_its_limit_it_keeps_whole_slots_from_the_front() {
        let slots = [7, 3, 5].map(Slot::wrapping);
        let mut index = Index::new(&slots);
        for number in 0..3000 {
            index.add(slots[number % 3], 0, format!("key:{number:04}").as_bytes());
            index.shrink_to(26_000);
            assert!(index.bytes <= 26_000);
        }
        assert_eq!(index.covered(), 2);
        assert_eq!(slots.map(|slot| index.keys_in(slot)), [1000, 1000, 0]);
    }
}

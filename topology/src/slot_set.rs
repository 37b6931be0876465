//! A set of slots: a bitmap in memory, a list of ranges in JSON.

use std::{
    fmt,
    ops::{BitAnd, BitOr, BitOrAssign, Sub, SubAssign},
    str::FromStr,
};

use serde::{Deserialize, Serialize};

use crate::{BadSlot, SLOT_COUNT, Slot, SlotRange};

const WORDS: usize = SLOT_COUNT / 64;

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Vec<SlotRange>", into = "Vec<SlotRange>")]
pub struct SlotSet(Box<[u64; WORDS]>);

impl SlotSet {
    pub fn new() -> Self {
        Self(Box::new([0; WORDS]))
    }

    pub fn all() -> Self {
        Self(Box::new([u64::MAX; WORDS]))
    }

    #[inline]
    pub fn contains(&self, slot: Slot) -> bool {
        self.0[slot.index() / 64] >> (slot.index() % 64) & 1 == 1
    }

    pub fn insert(&mut self, slot: Slot) {
        self.0[slot.index() / 64] |= 1 << (slot.index() % 64);
    }

    pub fn remove(&mut self, slot: Slot) {
        self.0[slot.index() / 64] &= !(1 << (slot.index() % 64));
    }

    pub fn len(&self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.0.iter().all(|&word| word == 0)
    }

    pub fn intersects(&self, other: &Self) -> bool {
        self.0.iter().zip(other.0.iter()).any(|(a, b)| a & b != 0)
    }

    /// The slots in ascending order.
    pub fn iter(&self) -> impl Iterator<Item = Slot> + '_ {
        self.0.iter().enumerate().flat_map(|(at, &word)| {
            let nonzero = |word: u64| (word != 0).then_some(word);
            std::iter::successors(nonzero(word), move |word| nonzero(word & (word - 1)))
                .map(move |word| Slot::wrapping(at * 64 + word.trailing_zeros() as usize))
        })
    }

    /// The fewest ranges that cover the set, in ascending order.
    pub fn ranges(&self) -> Vec<SlotRange> {
        let mut ranges: Vec<SlotRange> = Vec::new();
        for slot in self.iter() {
            match ranges.last_mut() {
                Some(range) if range.last().index() + 1 == slot.index() => {
                    *range = SlotRange::between(range.first(), slot);
                }
                _ => ranges.push(SlotRange::between(slot, slot)),
            }
        }
        ranges
    }

    fn combine(&self, other: &Self, words: impl Fn(u64, u64) -> u64) -> Self {
        Self(Box::new(std::array::from_fn(|at| words(self.0[at], other.0[at]))))
    }
}

impl Default for SlotSet {
    fn default() -> Self {
        Self::new()
    }
}

impl BitOr for &SlotSet {
    type Output = SlotSet;

    fn bitor(self, other: Self) -> SlotSet {
        self.combine(other, |a, b| a | b)
    }
}

impl BitAnd for &SlotSet {
    type Output = SlotSet;

    fn bitand(self, other: Self) -> SlotSet {
        self.combine(other, |a, b| a & b)
    }
}

impl Sub for &SlotSet {
    type Output = SlotSet;

    fn sub(self, other: Self) -> SlotSet {
        self.combine(other, |a, b| a & !b)
    }
}

impl BitOrAssign<&Self> for SlotSet {
    fn bitor_assign(&mut self, other: &Self) {
        *self = &*self | other;
    }
}

impl SubAssign<&Self> for SlotSet {
    fn sub_assign(&mut self, other: &Self) {
        *self = &*self - other;
    }
}

impl FromIterator<Slot> for SlotSet {
    fn from_iter<I: IntoIterator<Item = Slot>>(slots: I) -> Self {
        let mut set = Self::new();
        slots.into_iter().for_each(|slot| set.insert(slot));
        set
    }
}

impl From<Vec<SlotRange>> for SlotSet {
    fn from(ranges: Vec<SlotRange>) -> Self {
        ranges.into_iter().flat_map(SlotRange::slots).collect()
    }
}

impl From<SlotSet> for Vec<SlotRange> {
    fn from(set: SlotSet) -> Self {
        set.ranges()
    }
}

/// Reads the form that `Display` writes: `0-99,200`.
impl FromStr for SlotSet {
    type Err = BadSlot;

    fn from_str(text: &str) -> Result<Self, BadSlot> {
        let parts = text.split(',').filter(|part| !part.trim().is_empty());
        Ok(parts.map(str::parse).collect::<Result<Vec<SlotRange>, _>>()?.into())
    }
}

impl fmt::Display for SlotSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let ranges: Vec<String> = self.ranges().iter().map(SlotRange::to_string).collect();
        f.pad(&ranges.join(","))
    }
}

impl fmt::Debug for SlotSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "[{self}]")
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;

    fn slots() -> impl Strategy<Value = BTreeSet<Slot>> {
        let near_the_ends = (SLOT_COUNT - 100..SLOT_COUNT + 100).prop_map(Slot::wrapping);
        proptest::collection::btree_set(near_the_ends, 0..150)
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn behaves_as_a_set_and_survives_both_text_forms(a in slots(), b in slots()) {
            let (x, y): (SlotSet, SlotSet) = (a.iter().copied().collect(), b.iter().copied().collect());
            prop_assert_eq!((&x | &y).iter().collect::<BTreeSet<_>>(), &a | &b);
            prop_assert_eq!((&x & &y).iter().collect::<BTreeSet<_>>(), &a & &b);
            prop_assert_eq!((&x - &y).len(), (&a - &b).len());
            prop_assert_eq!(&x.to_string().parse::<SlotSet>().unwrap(), &x);
            let json = serde_json::to_string(&x).unwrap();
            prop_assert_eq!(serde_json::from_str::<SlotSet>(&json).unwrap(), x);
        }
    }
}

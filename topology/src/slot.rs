//! Keys hash to slots, exactly as in Redis Cluster.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

pub const SLOT_COUNT: usize = 16384;

/// One of the 16384 hash slots.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Serialize,
    Deserialize,
    utoipa::ToSchema,
)]
#[serde(try_from = "i64")]
#[schema(example = 12182)]
pub struct Slot(u16);

/// Consecutive slots, both ends included. In JSON: `[first, last]`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "(Slot, Slot)", into = "(Slot, Slot)")]
pub struct SlotRange {
    first: Slot,
    last: Slot,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadSlot {
    #[error("there is no slot {0}; slots run from 0 to 16383")]
    OutOfRange(i64),
    #[error("the range {0}-{1} runs backwards; give the lower slot first")]
    Backwards(Slot, Slot),
    #[error("{0:?} is not a slot or a range; write 42 or 0-99")]
    Unreadable(String),
}

/// The part of `key` that is hashed: the text between the first `{` and the next `}`, if any.
#[inline]
pub fn hash_tag(key: &[u8]) -> Option<&[u8]> {
    let rest = &key[key.iter().position(|&byte| byte == b'{')? + 1..];
    let tag = &rest[..rest.iter().position(|&byte| byte == b'}')?];
    (!tag.is_empty()).then_some(tag)
}

impl Slot {
    pub const FIRST: Self = Self(0);
    pub const LAST: Self = Self(SLOT_COUNT as u16 - 1);

    #[inline]
    pub fn of(key: &[u8]) -> Self {
        Self::wrapping(
            crc16::State::<crc16::XMODEM>::calculate(hash_tag(key).unwrap_or(key)).into(),
        )
    }

    /// The slot `number` modulo 16384.
    #[inline]
    pub const fn wrapping(number: usize) -> Self {
        Self((number % SLOT_COUNT) as u16)
    }

    /// The slot's number. The modulo lets the compiler drop bounds checks on per-slot arrays.
    #[inline]
    pub const fn index(self) -> usize {
        self.0 as usize % SLOT_COUNT
    }

    pub fn all() -> impl DoubleEndedIterator<Item = Self> + Clone {
        (0..SLOT_COUNT).map(Self::wrapping)
    }
}

impl TryFrom<i64> for Slot {
    type Error = BadSlot;

    fn try_from(number: i64) -> Result<Self, BadSlot> {
        match u16::try_from(number) {
            Ok(slot) if usize::from(slot) < SLOT_COUNT => Ok(Self(slot)),
            _ => Err(BadSlot::OutOfRange(number)),
        }
    }
}

impl fmt::Display for Slot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl SlotRange {
    pub fn new(first: Slot, last: Slot) -> Result<Self, BadSlot> {
        if first > last { Err(BadSlot::Backwards(first, last)) } else { Ok(Self { first, last }) }
    }

    /// The range between two slots, given in either order.
    pub fn between(a: Slot, b: Slot) -> Self {
        Self { first: a.min(b), last: a.max(b) }
    }

    pub fn first(self) -> Slot {
        self.first
    }

    pub fn last(self) -> Slot {
        self.last
    }

    pub fn slots(self) -> impl DoubleEndedIterator<Item = Slot> {
        (self.first.0..=self.last.0).map(Slot)
    }
}

impl TryFrom<(Slot, Slot)> for SlotRange {
    type Error = BadSlot;

    fn try_from((first, last): (Slot, Slot)) -> Result<Self, BadSlot> {
        Self::new(first, last)
    }
}

impl From<SlotRange> for (Slot, Slot) {
    fn from(range: SlotRange) -> Self {
        (range.first, range.last)
    }
}

impl FromStr for SlotRange {
    type Err = BadSlot;

    fn from_str(text: &str) -> Result<Self, BadSlot> {
        let slot = |part: &str| {
            let number: i64 = part.trim().parse().map_err(|_| BadSlot::Unreadable(text.into()))?;
            Slot::try_from(number)
        };
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        Self::new(slot(first)?, slot(last)?)
    }
}

impl fmt::Display for SlotRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.first == self.last {
            self.first.fmt(f)
        } else {
            write!(f, "{}-{}", self.first, self.last)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_hash_as_in_redis_cluster() {
        assert_eq!(Slot::of(b"foo").index(), 12182);
        assert_eq!(Slot::of(b"123456789").index(), 0x31C3);
        assert_eq!(Slot::of(b""), Slot::FIRST);
    }

    #[test]
    fn only_the_first_non_empty_braces_are_a_tag() {
        assert_eq!(hash_tag(b"{user1}.a{b}"), Some(&b"user1"[..]));
        assert_eq!(hash_tag(b"a{{b}}"), Some(&b"{b"[..]));
        assert_eq!(hash_tag(b"a{}{b}"), None);
        assert_eq!(hash_tag(b"a}{b"), None);
    }

    #[test]
    fn bad_ranges_name_their_fault() {
        assert_eq!("0-16384".parse::<SlotRange>(), Err(BadSlot::OutOfRange(16384)));
        assert_eq!("9-3".parse::<SlotRange>(), Err(BadSlot::Backwards(Slot(9), Slot(3))));
        assert_eq!("x".parse::<SlotRange>(), Err(BadSlot::Unreadable("x".into())));
        assert!(serde_json::from_str::<SlotRange>("[-1,3]").is_err());
    }
}

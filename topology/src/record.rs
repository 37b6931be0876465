//! The record that each backend carries, so that a router with an old map cannot use an old owner.
//!
//! It is a function library, because those are replicated and survive eviction and `FLUSHALL`.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{ClusterId, Epoch, ShardId, Slot, SlotSet};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Record {
    pub cluster: ClusterId,
    pub shard: ShardId,
    pub epoch: Epoch,
    pub owned: SlotSet,
    /// Owned, but in hand-over.
    pub frozen: SlotSet,
    /// The map's pinned databases, without which a key's slot is not known.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub pinned: BTreeMap<u32, Slot>,
}

#[derive(Debug, thiserror::Error)]
pub enum BadRecord {
    #[error("its Slotwise record has format {0}, from a newer release; upgrade this process")]
    Newer(u32),
    #[error("its Slotwise record is unreadable ({0})")]
    Unreadable(#[from] serde_json::Error),
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    format: u32,
    #[serde(flatten)]
    body: T,
}

impl Record {
    pub const FORMAT: u32 = 1;
    /// The name of the library, and of its one function, which returns the record.
    pub const LIBRARY: &str = "__slotwise";

    /// The argument of `FUNCTION LOAD REPLACE`.
    pub fn library_code(&self) -> String {
        let json = serde_json::json!(Versioned { format: Self::FORMAT, body: self });
        let name = Self::LIBRARY;
        format!(
            "#!lua name={name}\nredis.register_function{{function_name='{name}', \
             flags={{'no-writes','allow-stale'}}, callback=function() return '{json}' end}}"
        )
    }

    /// Reads what the library's function returned.
    pub fn decode(json: &[u8]) -> Result<Self, BadRecord> {
        match serde_json::from_slice::<Versioned<()>>(json)?.format {
            format if format > Self::FORMAT => Err(BadRecord::Newer(format)),
            _ => Ok(serde_json::from_slice(json)?),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn format_1_opens_and_is_what_we_write() {
        let json =
            r#"{"cluster":"c","epoch":7,"format":1,"frozen":[[3,3]],"owned":[[0,9]],"shard":"s1"}"#;
        let record = Record::decode(json.as_bytes()).unwrap();
        assert_eq!((record.epoch, record.owned.len(), record.frozen.len()), (Epoch(7), 10, 1));
        assert!(record.library_code().contains(json));
    }

    #[test]
    fn pinned_databases_survive_the_library() {
        let json = r#"{"cluster":"c","epoch":7,"format":1,"frozen":[],"owned":[],"pinned":{"3":42},"shard":"s1"}"#;
        let record = Record::decode(json.as_bytes()).unwrap();
        assert_eq!(record.pinned[&3].index(), 42);
        assert!(record.library_code().contains(json));
    }

    #[test]
    fn a_newer_format_is_refused() {
        assert!(matches!(Record::decode(br#"{"format":2}"#), Err(BadRecord::Newer(2))));
    }
}

//! The routers' hottest keys, merged.

use std::{collections::BTreeMap, fmt::Write};

use serde::{Deserialize, Serialize};
use slotwise_topology::{Map, ShardId, Slot};

use super::Readings;

const SHOWN_KEY_BYTES: usize = 512;

#[derive(Clone, Debug, Serialize, Deserialize, utoipa::ToSchema)]
pub struct HotKey {
    /// Bytes that are not printable UTF-8 read `\xNN`, and a backslash `\\`. A key of over 512
    /// bytes is cut, and ends in `…`.
    #[schema(example = "user:42")]
    pub key: String,
    #[schema(example = 0)]
    pub db: u32,
    /// An estimate, over all routers.
    #[schema(example = 5200.0)]
    pub ops_per_sec: f64,
    #[schema(example = 15880)]
    pub slot: Slot,
    #[schema(example = "s3")]
    pub shard: ShardId,
}

/// Hottest first.
pub fn hottest(readings: &Readings, map: &Map, limit: usize) -> Vec<HotKey> {
    let mut merged: BTreeMap<(u32, &[u8]), f64> = BTreeMap::new();
    for hot in readings.reports().flat_map(|(_, load)| &load.hot_keys) {
        *merged.entry((hot.db, &hot.key)).or_default() += hot.ops_per_sec;
    }
    let mut ranked: Vec<_> = merged.into_iter().filter(|(_, rate)| rate.is_finite()).collect();
    ranked.sort_by(|a, b| b.1.total_cmp(&a.1));
    let view = |((db, key), ops_per_sec)| {
        let slot = map.slot_of(db, key);
        Some(HotKey {
            key: printable(key),
            db,
            ops_per_sec,
            slot,
            shard: map.owner(slot)?.id.clone(),
        })
    };
    ranked.into_iter().take(limit).filter_map(view).collect()
}

/// A key as text that is safe in a terminal, a log or a page.
pub fn printable(key: &[u8]) -> String {
    // Besides control characters, those that are invisible or reorder the text around them.
    let hidden = |c: char| {
        c.is_control()
            || matches!(c, '\u{200b}'..='\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2060}'..='\u{2069}' | '\u{feff}')
    };
    let escape = |text: &mut String, bytes: &[u8]| {
        for byte in bytes {
            let _ = write!(text, "\\x{byte:02x}");
        }
    };
    let mut text = String::new();
    for chunk in key[..key.len().min(SHOWN_KEY_BYTES)].utf8_chunks() {
        for c in chunk.valid().chars() {
            match c {
                '\\' => text.push_str("\\\\"),
                c if hidden(c) => escape(&mut text, c.encode_utf8(&mut [0; 4]).as_bytes()),
                c => text.push(c),
            }
        }
        escape(&mut text, chunk.invalid());
    }
    if key.len() > SHOWN_KEY_BYTES {
        text.push('…');
    }
    text
}

#[cfg(test)]
mod tests {
    use slotwise_topology::{ClusterId, RouterId, SlotSet, link};

    use super::*;
    use crate::load::Meter;

    #[test]
    fn any_bytes_become_unambiguous_text() {
        assert_eq!(printable("café:<b>".as_bytes()), "café:<b>");
        assert_eq!(printable(b"\xff\0\x1b[2J\\x00"), r"\xff\x00\x1b[2J\\x00");
        assert_eq!(printable("a\u{202e}b".as_bytes()), r"a\xe2\x80\xaeb");
        assert_eq!(printable(&[b'k'; 600]), format!("{}…", "k".repeat(512)));
    }

    #[test]
    fn a_keys_rate_is_summed_over_routers() {
        let mut map = Map::new(ClusterId::from_random(1), 16);
        map.add_shard("s1".parse().unwrap(), "cache:1".parse().unwrap()).slots = SlotSet::all();
        let meter = Meter::default();
        let hot = |key: &str, ops_per_sec| link::HotKey { db: 0, key: key.into(), ops_per_sec };
        for (router, hot_keys) in
            [(1, vec![hot("a", 50.0), hot("foo", 30.0)]), (2, vec![hot("foo", 30.0)])]
        {
            meter.report(
                &RouterId::from_random(router << 16),
                link::Load { hot_keys, ..Default::default() },
            );
        }
        let found = hottest(&meter.read(), &map, 1);
        let found: Vec<_> =
            found.iter().map(|hot| (&*hot.key, hot.ops_per_sec, hot.slot.index())).collect();
        assert_eq!(found, [("foo", 60.0, 12182)]);
    }
}

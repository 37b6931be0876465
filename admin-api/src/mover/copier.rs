//! Makes keys on the target what they are on the source, a batch at a time.
//!
//! A key may change between the commands that read it. Tracking then reports it, and it is copied
//! again; under a hold nothing changes.

use slotwise_resp::{Frame, Reply, encode};

use super::{Failure, Peer};
use crate::problem::sized;

/// Above this a key is copied in pieces. Dumping a hash of this size takes about 10 ms.
const BIG_BYTES: u64 = 1 << 20;
const MOST_BATCH_KEYS: usize = 2000;

pub struct Copier {
    pub source: Peer,
    pub target: Peer,
    /// How far the target's clock is ahead of the source's.
    skew_ms: i64,
    /// What the target can take before it is asked again.
    room_bytes: u64,
    pub allow_eviction: bool,
    pub batch_bytes: u64,
    /// As many keys as lately fitted in `batch_bytes`.
    pub batch_keys: usize,
}

/// What became of one key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Gone,
    Copied {
        bytes: u64,
    },
    /// Copied, but it has consumer groups, whose changes tracking does not report.
    Stream {
        bytes: u64,
    },
    /// Not copied: it needs pieces.
    Big {
        bytes: u64,
    },
}

impl Copier {
    pub fn new(source: Peer, target: Peer, allow_eviction: bool) -> Self {
        let (skew_ms, room_bytes, batch_bytes, batch_keys) = (0, 0, BIG_BYTES, 128);
        Self { source, target, skew_ms, room_bytes, allow_eviction, batch_bytes, batch_keys }
    }

    /// Clocks count as equal unless the target's reading falls outside two of the source's.
    pub async fn compare_clocks(&mut self) -> Result<(), Failure> {
        let mut best = (i64::MAX, 0);
        for _ in 0..3 {
            let before = time_ms(&mut self.source).await?;
            let target = time_ms(&mut self.target).await?;
            let after = time_ms(&mut self.source).await?;
            if (before..=after).contains(&target) {
                best.1 = 0;
                break;
            }
            best = best.min((after - before, target - before.midpoint(after)));
        }
        self.skew_ms = best.1;
        Ok(())
    }

    /// A deadline of the source on the target's clock. Never 0, which `RESTORE` reads as none.
    pub fn deadline(&self, source_ms: i64) -> i64 {
        source_ms.saturating_add(self.skew_ms).max(1)
    }

    /// Fails before the copies would make the target refuse writes, or evict its own keys.
    pub async fn make_room(&mut self, bytes: u64) -> Result<(), Failure> {
        if self.room_bytes < bytes {
            let info = self.target.info().await?;
            let free =
                if self.allow_eviction && info.evicts() { u64::MAX } else { info.free_bytes() };
            if free < bytes {
                return Err(Failure::Full(format!(
                    "{} has {} free, and the next keys need {}; raise its maxmemory, or choose \
                     another target",
                    self.target.label,
                    sized(free),
                    sized(bytes)
                )));
            }
            // Others write to it too.
            self.room_bytes = (free / 8).clamp(bytes.min(64 << 20), 64 << 20).max(bytes);
        }
        self.room_bytes -= bytes;
        Ok(())
    }

    /// The last writes are sent but not awaited, so the target works while the source is read.
    /// `expiring` may be false if the database had no deadlines when tracking was already on.
    pub async fn copy(
        &mut self,
        db: u32,
        expiring: bool,
        names: &[&[u8]],
    ) -> Result<Vec<Fate>, Failure> {
        let mut fates = self.measure(db, names).await?;
        let size = |fate: &Fate| if let Fate::Copied { bytes } = fate { *bytes } else { 0 };
        let average = fates.iter().map(size).sum::<u64>() / names.len().max(1) as u64;
        self.batch_keys = ((self.batch_bytes / average.max(1)) as usize).clamp(1, MOST_BATCH_KEYS);
        let mut start = 0;
        while start < names.len() {
            let (mut end, mut bytes) = (start, 0);
            while end < names.len() && bytes < self.batch_bytes {
                bytes += size(&fates[end]);
                end += 1;
            }
            self.make_room(bytes).await?;
            self.transfer(db, expiring, &names[start..end], &mut fates[start..end]).await?;
            start = end;
        }
        Ok(fates)
    }

    /// Sizes come first, because reading a big key whole would stall the source.
    async fn measure(&mut self, db: u32, names: &[&[u8]]) -> Result<Vec<Fate>, Failure> {
        self.source.select(db);
        names.iter().for_each(|name| self.source.ask(&[b"MEMORY", b"USAGE", name]));
        let mut fates = Vec::with_capacity(names.len());
        for _ in names {
            fates.push(match self.source.reply().await?.frame().integer().map(i64::unsigned_abs) {
                None => Fate::Gone,
                Some(bytes) if bytes > BIG_BYTES => Fate::Big { bytes },
                Some(bytes) => Fate::Copied { bytes },
            });
        }
        Ok(fates)
    }

    /// Copies the keys marked `Copied` whatever their size, and deletes those marked `Gone`.
    pub async fn transfer(
        &mut self,
        db: u32,
        expiring: bool,
        names: &[&[u8]],
        fates: &mut [Fate],
    ) -> Result<(), Failure> {
        let wanted: Vec<usize> =
            (0..names.len()).filter(|&at| matches!(fates[at], Fate::Copied { .. })).collect();
        let wanted_names: Vec<_> = wanted.iter().map(|&at| names[at]).collect();
        let (strings, deadlines) = self.read_strings(&wanted_names, expiring).await?;
        let strings: Vec<Frame<'_>> =
            strings.iter().flat_map(|all| all.frame().elements()).collect();
        let others = wanted.iter().zip(&strings).filter(|(_, string)| string.is_null());
        let others: Vec<_> = others.map(|(&at, _)| names[at]).collect();
        let dumps = self.read_dumps(&others).await?;

        self.target.settle().await?;
        self.target.select(db);
        let (mut plain, mut plain_count, mut dumps) = (Vec::new(), 0, dumps.iter());
        for (nth, (&at, string)) in wanted.iter().zip(&strings).enumerate() {
            let dump =
                if string.is_null() { dumps.next().and_then(|d| d.frame().bytes()) } else { None };
            let mut digits = itoa::Buffer::new();
            match (deadlines.get(nth).copied().unwrap_or(NEVER), string.bytes(), dump) {
                (ABSENT, ..) | (_, None, None) => fates[at] = Fate::Gone,
                (NEVER, Some(_), _) => {
                    encode::bulk(&mut plain, names[at]);
                    plain.extend_from_slice(string.0);
                    plain_count += 2;
                }
                (deadline, Some(value), _) => {
                    let deadline = digits.format(self.deadline(deadline)).as_bytes();
                    self.target.queue(&[b"SET", names[at], value, b"PXAT", deadline]);
                }
                (deadline, None, Some(dump)) => {
                    let deadline = if deadline == NEVER { 0 } else { self.deadline(deadline) };
                    let deadline = digits.format(deadline).as_bytes();
                    self.target
                        .queue(&[b"RESTORE", names[at], deadline, dump, b"REPLACE", b"ABSTTL"]);
                    if let (Fate::Copied { bytes }, true) = (fates[at], may_be_stream(dump)) {
                        fates[at] = Fate::Stream { bytes };
                    }
                }
            }
        }
        if plain_count > 0 {
            self.target.queue_with(&[b"MSET"], plain_count, &plain);
        }
        let gone = names.iter().zip(&*fates).filter(|(_, fate)| **fate == Fate::Gone);
        if let (count @ 1.., gone) = encoded(gone.map(|(name, _)| *name)) {
            self.target.queue_with(&[b"UNLINK"], count, &gone);
        }
        self.target.send().await
    }

    /// `MGET` is several times cheaper than `DUMP`, and gives a null for any other type.
    async fn read_strings(
        &mut self,
        names: &[&[u8]],
        expiring: bool,
    ) -> Result<(Option<Reply>, Vec<i64>), Failure> {
        let (count @ 1.., arguments) = encoded(names.iter().copied()) else {
            return Ok((None, Vec::new()));
        };
        self.source.ask_with(&[b"MGET"], count, &arguments);
        if expiring {
            names.iter().for_each(|name| self.source.ask(&[b"PEXPIRETIME", name]));
        }
        let (strings, mut deadlines) = (self.source.reply().await?, Vec::new());
        while expiring && deadlines.len() < count {
            deadlines.push(self.source.reply().await?.frame().integer().unwrap_or(NEVER));
        }
        Ok((Some(strings), deadlines))
    }

    async fn read_dumps(&mut self, names: &[&[u8]]) -> Result<Vec<Reply>, Failure> {
        names.iter().for_each(|name| self.source.ask(&[b"DUMP", name]));
        let mut dumps = Vec::with_capacity(names.len());
        while dumps.len() < names.len() {
            dumps.push(self.source.reply().await?);
        }
        Ok(dumps)
    }
}

/// What `PEXPIRETIME` answers for a key with no deadline, and for no key.
pub const NEVER: i64 = -1;
pub const ABSENT: i64 = -2;

/// The number of names, and their encoding as arguments.
pub fn encoded<'a>(names: impl Iterator<Item = &'a [u8]>) -> (usize, Vec<u8>) {
    let mut out = Vec::new();
    (names.map(|name| encode::bulk(&mut out, name)).count(), out)
}

/// A dump starts with its RDB type. Types newer than we know are treated with a stream's care.
fn may_be_stream(dump: &[u8]) -> bool {
    !matches!(dump.first(), Some(0..=14 | 16..=18 | 20))
}

async fn time_ms(peer: &mut Peer) -> Result<i64, Failure> {
    let reply = peer.call(&[b"TIME"]).await?;
    let part = |at| reply.frame().element(at).and_then(Frame::integer).unwrap_or(0);
    Ok(part(0).saturating_mul(1000).saturating_add(part(1) / 1000))
}

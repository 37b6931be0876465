//! Copies a big key in pieces under a temporary name, so that neither server stalls.

use slotwise_resp::{Frame, Reply};
use slotwise_topology::{Slot, names::INTERNAL_PREFIX};

use super::{
    Failure,
    copier::{ABSENT, Copier, Fate, NEVER, encoded},
    stream,
};

const PIECE_BYTES: u64 = 512 << 10;
const MOST_PIECE_ELEMENTS: u64 = 2000;

/// How a copy in pieces ended.
pub enum Outcome {
    /// For a stream, with the fingerprint of its consumer groups as they were copied.
    Copied { groups: Option<u64> },
    /// The key changed under the copy, in a way that made a server refuse a step.
    Disturbed(Failure),
}

/// One key on its way.
pub struct Pieces<'a> {
    pub copier: &'a mut Copier,
    pub name: &'a [u8],
    pub temporary: &'a [u8],
    pub bytes: u64,
}

/// One slot has one key in pieces at a time, and a sweep of the slot removes it.
pub fn temporary_name(slot: Slot) -> String {
    format!("{INTERNAL_PREFIX}copy:{slot}")
}

pub fn slot_of_temporary(name: &[u8]) -> Option<Slot> {
    let number = name.strip_prefix(INTERNAL_PREFIX.as_bytes())?.strip_prefix(b"copy:")?;
    Slot::try_from(slotwise_resp::parse_integer(number)?).ok()
}

pub async fn copy(
    copier: &mut Copier,
    slot: Slot,
    db: u32,
    name: &[u8],
    bytes: u64,
) -> Result<Outcome, Failure> {
    let temporary = temporary_name(slot);
    let temporary = temporary.as_bytes();
    copier.source.select(db);
    copier.target.select(db);
    copier.target.queue(&[b"UNLINK", name, temporary]);
    copier.make_room(bytes).await?;
    let mut pieces = Pieces { copier, name, temporary, bytes };
    match pieces.copy_by_type(db).await {
        Ok(groups) => Ok(Outcome::Copied { groups }),
        Err(failure) if is_disturbance(&failure) => {
            copier.target.call(&[b"UNLINK", temporary]).await?;
            Ok(Outcome::Disturbed(failure))
        }
        Err(failure) => Err(failure),
    }
}

/// Replies to a key that changed its type or went away, or to a stream that changed its groups.
fn is_disturbance(failure: &Failure) -> bool {
    let signs = ["WRONGTYPE", "NOGROUP", "no such key", "XSETID", "XADD", "entries_added"];
    matches!(failure, Failure::Passing(text) if signs.iter().any(|sign| text.contains(sign)))
}

impl Pieces<'_> {
    async fn copy_by_type(&mut self, db: u32) -> Result<Option<u64>, Failure> {
        let kind = self.copier.source.call(&[b"TYPE", self.name]).await?;
        let mut groups = None;
        match kind.frame().text().unwrap_or_default() {
            "none" => return Ok(None),
            "string" => self.string().await?,
            "list" => self.list().await?,
            "hash" => self.scanned(b"HLEN", b"HSCAN", b"HSET").await?,
            "set" => self.scanned(b"SCARD", b"SSCAN", b"SADD").await?,
            "zset" => self.scanned(b"ZCARD", b"ZSCAN", b"ZADD").await?,
            "stream" => groups = Some(stream::copy(self).await?),
            // A module's type has no commands that we know.
            _ => {
                let whole = &mut [Fate::Copied { bytes: self.bytes }];
                self.copier.transfer(db, true, &[self.name], whole).await?;
                return Ok(None);
            }
        }
        self.rename().await?;
        Ok(groups)
    }

    async fn rename(&mut self) -> Result<(), Failure> {
        let deadline = self.copier.source.call(&[b"PEXPIRETIME", self.name]).await?;
        let deadline = deadline.frame().integer().unwrap_or(NEVER);
        if deadline == ABSENT {
            self.copier.target.queue(&[b"UNLINK", self.temporary]);
        } else {
            self.copier.target.queue(&[b"RENAME", self.temporary, self.name]);
        }
        if deadline >= 0 {
            let deadline = self.copier.deadline(deadline).to_string();
            self.copier.target.queue(&[b"PEXPIREAT", self.name, deadline.as_bytes()]);
        }
        self.copier.target.settle().await
    }

    /// Asks for the key's length, and gives it with the number of elements in a piece.
    pub async fn length(&mut self, command: &[u8]) -> Result<(u64, u64), Failure> {
        let length = self.copier.source.call(&[command, self.name]).await?;
        let length = length.frame().integer().map_or(0, i64::unsigned_abs);
        let element_bytes = (self.bytes / length.max(1)).max(1);
        Ok((length, (PIECE_BYTES / element_bytes).clamp(1, MOST_PIECE_ELEMENTS)))
    }

    async fn range(&mut self, command: &[u8], first: u64, count: u64) -> Result<Reply, Failure> {
        let (first, last) = (first.to_string(), (first + count - 1).to_string());
        self.copier.source.call(&[command, self.name, first.as_bytes(), last.as_bytes()]).await
    }

    /// Waits for the piece before, and sends this one.
    async fn write(&mut self, command: &[u8], count: usize, encoded: &[u8]) -> Result<(), Failure> {
        self.copier.target.settle().await?;
        if count > 0 {
            self.copier.target.queue_with(&[command, self.temporary], count, encoded);
        }
        self.copier.target.send().await
    }

    /// From the end, so that the target allocates the string once.
    async fn string(&mut self) -> Result<(), Failure> {
        let (length, _) = self.length(b"STRLEN").await?;
        for first in (0..length.div_ceil(PIECE_BYTES)).rev().map(|piece| piece * PIECE_BYTES) {
            let piece = self.range(b"GETRANGE", first, PIECE_BYTES).await?;
            let (offset, piece) = (first.to_string(), piece.frame().bytes().unwrap_or_default());
            let (count, arguments) = encoded([offset.as_bytes(), piece].into_iter());
            self.write(b"SETRANGE", count, &arguments).await?;
        }
        Ok(())
    }

    async fn list(&mut self) -> Result<(), Failure> {
        let (length, step) = self.length(b"LLEN").await?;
        for first in (0..length).step_by(step as usize) {
            let piece = self.range(b"LRANGE", first, step).await?;
            self.write(b"RPUSH", piece.frame().elements().count(), piece.frame().body()).await?;
        }
        Ok(())
    }

    async fn scanned(&mut self, length: &[u8], scan: &[u8], add: &[u8]) -> Result<(), Failure> {
        let step = self.length(length).await?.1.to_string();
        let (mut cursor, mut field_deadlines) = (b"0".to_vec(), add == b"HSET");
        loop {
            let request = [scan, self.name, &cursor, b"COUNT", step.as_bytes()];
            let reply = self.copier.source.call(&request).await?;
            let items = reply.frame().element(1).unwrap_or(Frame(b""));
            if add == b"ZADD" {
                let swapped = items.pairs().flat_map(|(member, score)| [score, member]);
                let (count, arguments) = encoded(swapped.filter_map(Frame::bytes));
                self.write(add, count, &arguments).await?;
            } else {
                self.write(add, items.elements().count(), items.body()).await?;
            }
            if field_deadlines {
                field_deadlines = self.copy_field_deadlines(items).await?;
            }
            cursor = reply.frame().element(0).and_then(Frame::bytes).unwrap_or(b"0").to_vec();
            if cursor == b"0" {
                return Ok(());
            }
        }
    }

    /// Returns false if the source is too old to give fields deadlines.
    async fn copy_field_deadlines(&mut self, items: Frame<'_>) -> Result<bool, Failure> {
        let fields = items.pairs().filter_map(|(field, _)| field.bytes());
        let fields: Vec<&[u8]> = fields.collect();
        let (count @ 1.., arguments) = encoded(fields.iter().copied()) else { return Ok(true) };
        let (source, number) = (&mut self.copier.source, count.to_string());
        source.ask_with(
            &[b"HPEXPIRETIME", self.name, b"FIELDS", number.as_bytes()],
            count,
            &arguments,
        );
        let reply = source.reply_or_error().await?;
        if reply.frame().error().is_some_and(|text| text.starts_with("ERR unknown command")) {
            return Ok(false);
        }
        let reply = source.checked(reply)?;
        for (field, deadline) in fields.into_iter().zip(reply.frame().elements()) {
            match deadline.integer().unwrap_or(NEVER) {
                NEVER => {}
                ABSENT => self.copier.target.queue(&[b"HDEL", self.temporary, field]),
                deadline => {
                    let at = self.copier.deadline(deadline).to_string();
                    let expire =
                        [b"HPEXPIREAT", self.temporary, at.as_bytes(), b"FIELDS", b"1", field];
                    self.copier.target.queue(&expire);
                }
            }
        }
        Ok(true)
    }
}

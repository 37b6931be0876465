//! Finds the end of a backend's next reply, in RESP2 or RESP3, without decoding it.

use crate::number::{Length, length};

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the reply is not valid RESP")]
pub struct BadReply;

/// Counts the values still owed rather than keeping a stack, so nesting costs no memory.
#[derive(Clone, Copy, Debug)]
pub struct ReplyScanner {
    at: usize,
    values_left: u64,
    needed: usize,
}

impl Default for ReplyScanner {
    fn default() -> Self {
        Self { at: 0, values_left: 1, needed: 0 }
    }
}

impl ReplyScanner {
    /// The length of the reply at the start of `input`. After `None`, call again with the same
    /// bytes and more.
    #[inline]
    pub fn scan(&mut self, input: &[u8]) -> Result<Option<usize>, BadReply> {
        let Self { mut at, mut values_left, .. } = *self;
        let needed = loop {
            let Some(&kind) = input.get(at) else { break at + 1 };
            at = match kind {
                b'$' | b'=' | b'!' => match length(input, at + 1) {
                    Length::Read(-1, next) => next,
                    Length::Read(size, start) => {
                        let end = usize::try_from(size)
                            .ok()
                            .and_then(|size| size.checked_add(start + 2))
                            .ok_or(BadReply)?;
                        match input.get(end - 2..end) {
                            Some(b"\r\n") => end,
                            Some(_) => return Err(BadReply),
                            None => break end,
                        }
                    }
                    Length::Incomplete => break input.len() + 1,
                    Length::Invalid => return Err(BadReply),
                },
                b'+' if input[at..].starts_with(b"+OK\r\n") => at + 5,
                b'+' | b'-' | b':' | b'_' | b',' | b'#' | b'(' => {
                    match memchr::memchr(b'\n', &input[at..]) {
                        Some(end) if input[at + end - 1] == b'\r' => at + end + 1,
                        Some(_) => return Err(BadReply),
                        None => break input.len() + 1,
                    }
                }
                b'*' | b'~' | b'>' | b'%' | b'|' => match length(input, at + 1) {
                    Length::Read(count @ -1.., next) => {
                        values_left =
                            values_left.checked_add(children(kind, count)).ok_or(BadReply)?;
                        next
                    }
                    Length::Incomplete => break input.len() + 1,
                    _ => return Err(BadReply),
                },
                _ => return Err(BadReply),
            };
            values_left -= 1;
            if values_left == 0 {
                *self = Self::default();
                return Ok(Some(at));
            }
        };
        *self = Self { at, values_left, needed };
        Ok(None)
    }

    /// The least length that the incomplete reply can have.
    pub fn needed(&self) -> usize {
        self.needed
    }

    /// For a reply that nobody wants: how many of its first bytes the caller must now drop.
    pub fn skip(&mut self) -> usize {
        self.needed -= self.at;
        std::mem::take(&mut self.at)
    }
}

fn children(kind: u8, count: i64) -> u64 {
    let count = u64::try_from(count).unwrap_or(0);
    match kind {
        b'%' => count * 2,
        // An attribute's pairs are followed by the value that they describe.
        b'|' => count * 2 + 1,
        _ => count,
    }
}

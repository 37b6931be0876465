//! Reads a scanned reply where it lies.

use std::fmt;

use bytes::Bytes;

use crate::{ReplyScanner, parse_integer};

/// One whole RESP2 or RESP3 value. An accessor of the wrong type gives `None` or nothing.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Frame<'a>(pub &'a [u8]);

impl<'a> Frame<'a> {
    /// The first line without its type byte, and all that follows it.
    fn split(self) -> (&'a [u8], &'a [u8]) {
        match self.0.iter().position(|&byte| byte == b'\n') {
            Some(end) if end >= 2 => (&self.0[1..end - 1], &self.0[end + 1..]),
            _ => (&[], &[]),
        }
    }

    pub fn is_null(self) -> bool {
        matches!(self.0, b"$-1\r\n" | b"*-1\r\n" | b"_\r\n")
    }

    #[inline]
    pub fn is_error(self) -> bool {
        matches!(self.0.first(), Some(b'-' | b'!'))
    }

    #[inline]
    pub fn is_push(self) -> bool {
        self.0.first() == Some(&b'>')
    }

    /// An error's text, such as `ERR unknown command`.
    pub fn error(self) -> Option<String> {
        self.is_error()
            .then(|| String::from_utf8_lossy(self.payload().unwrap_or_default()).into_owned())
    }

    /// The content of a string, status or number.
    pub fn bytes(self) -> Option<&'a [u8]> {
        if self.is_error() { None } else { self.payload() }
    }

    fn payload(self) -> Option<&'a [u8]> {
        let (line, body) = self.split();
        match self.0.first()? {
            b'+' | b'-' | b':' | b',' | b'(' => Some(line),
            b'$' | b'!' => body.strip_suffix(b"\r\n"),
            b'=' => body.strip_suffix(b"\r\n")?.get("txt:".len()..),
            _ => None,
        }
    }

    pub fn text(self) -> Option<&'a str> {
        std::str::from_utf8(self.bytes()?).ok()
    }

    /// An integer, or a string that holds one.
    pub fn integer(self) -> Option<i64> {
        parse_integer(self.bytes()?)
    }

    /// The encoded elements of an array, set, push or map, without its header.
    pub fn body(self) -> &'a [u8] {
        if matches!(self.0.first(), Some(b'*' | b'~' | b'>' | b'%')) { self.split().1 } else { &[] }
    }

    /// The elements of an array, set or push. A map gives keys and values in turn.
    pub fn elements(self) -> impl Iterator<Item = Self> + Clone {
        let mut rest = self.body();
        std::iter::from_fn(move || Self::take(&mut rest))
    }

    /// Takes the first value off a run of encoded values.
    #[inline]
    pub fn take(values: &mut &'a [u8]) -> Option<Self> {
        let length = ReplyScanner::default().scan(values).ok()??;
        values.split_off(..length).map(Self)
    }

    pub fn element(self, index: usize) -> Option<Self> {
        self.elements().nth(index)
    }

    /// The entries of a map, or of RESP2's flat array of keys and values.
    pub fn pairs(self) -> impl Iterator<Item = (Self, Self)> {
        let mut elements = self.elements();
        std::iter::from_fn(move || elements.next().zip(elements.next()))
    }

    pub fn field(self, name: &str) -> Option<Self> {
        self.pairs().find(|(key, _)| key.bytes() == Some(name.as_bytes())).map(|(_, value)| value)
    }
}

impl AsRef<[u8]> for Frame<'_> {
    fn as_ref(&self) -> &[u8] {
        self.0
    }
}

impl fmt::Debug for Frame<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{}\"", self.0[..self.0.len().min(200)].escape_ascii())
    }
}

/// A reply that owns its bytes.
#[derive(Clone, PartialEq, Eq)]
pub struct Reply(pub Bytes);

impl Reply {
    pub fn frame(&self) -> Frame<'_> {
        Frame(&self.0)
    }
}

impl fmt::Debug for Reply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.frame().fmt(f)
    }
}

/// The value on the line `name:value` of an `INFO` reply.
pub fn info_field<'a>(info: &'a str, name: &str) -> Option<&'a str> {
    info.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))
}

//! Finds a client's next command in its input, without copying it.
//!
//! The scanner accepts only what every Redis and Valkey reads the same way, so an accepted frame
//! is safe on a connection that other clients share.

use crate::number::{Length, length};

/// Redis's own limit on an inline command.
const LONGEST_INLINE: usize = 64 * 1024;

#[derive(Clone, Copy, Debug)]
pub struct RequestLimits {
    pub arguments: usize,
    pub value_bytes: usize,
    pub inline_bytes: usize,
}

impl RequestLimits {
    pub const NONE: Self = Self::new(i32::MAX as usize, usize::MAX / 2);

    pub const fn new(arguments: usize, value_bytes: usize) -> Self {
        Self { arguments, value_bytes, inline_bytes: LONGEST_INLINE }
    }
}

/// Displayed in Redis's words, which follow `ERR Protocol error: `.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProtocolError {
    #[error("invalid multibulk length")]
    BadCount,
    #[error("invalid multibulk length (more than {0} arguments)")]
    TooManyArguments(usize),
    #[error("invalid bulk length")]
    BadLength,
    #[error("invalid bulk length (more than {0} bytes)")]
    ValueTooLong(usize),
    #[error("expected '$', got '{}'", char::from(*.0))]
    NotBulk(u8),
    #[error("invalid CRLF in request")]
    BadTerminator,
    #[error("too big inline request")]
    InlineTooLong,
    #[error("unbalanced quotes in request")]
    UnbalancedQuotes,
}

/// Where one argument lies in its frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    start: usize,
    end: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scanned {
    /// An array of this many bytes. It may have no arguments; Redis ignores those.
    Array(usize),
    /// A line of this many bytes, for [`crate::inline::to_array`].
    Inline(usize),
    /// The frame is at least this long.
    Incomplete(usize),
}

/// Remembers how far an incomplete frame was checked, so no byte is scanned more than twice.
#[derive(Clone, Copy, Debug, Default)]
pub struct RequestScanner {
    at: usize,
    arguments_left: usize,
}

impl RequestScanner {
    /// Scans the frame at the start of `input`. After [`Scanned::Incomplete`], call again with the
    /// same bytes and more. After [`Scanned::Array`], `spans` holds the arguments.
    #[inline]
    pub fn scan(
        &mut self,
        input: &[u8],
        limits: &RequestLimits,
        spans: &mut Vec<Span>,
    ) -> Result<Scanned, ProtocolError> {
        if input.first() != Some(&b'*') {
            return self.scan_line(input, limits);
        }
        if self.at > 0
            && let incomplete @ Scanned::Incomplete(_) =
                self.scan_arguments(input, limits, |_| {})?
        {
            return Ok(incomplete);
        }
        spans.clear();
        (self.arguments_left, self.at) = match length(input, 1) {
            Length::Read(count, _) if count > i32::MAX.into() => {
                return Err(ProtocolError::BadCount);
            }
            Length::Read(count, at) => (usize::try_from(count).unwrap_or(0), at),
            Length::Incomplete => return Ok(Scanned::Incomplete(input.len() + 1)),
            Length::Invalid => return Err(ProtocolError::BadCount),
        };
        if self.arguments_left > limits.arguments {
            return Err(ProtocolError::TooManyArguments(limits.arguments));
        }
        self.scan_arguments(input, limits, |span| spans.push(span))
    }

    #[inline(always)]
    fn scan_arguments(
        &mut self,
        input: &[u8],
        limits: &RequestLimits,
        mut found: impl FnMut(Span),
    ) -> Result<Scanned, ProtocolError> {
        let Self { mut at, mut arguments_left } = *self;
        let needed = loop {
            if arguments_left == 0 {
                *self = Self::default();
                return Ok(Scanned::Array(at));
            }
            match input.get(at) {
                Some(b'$') => {}
                Some(&other) => return Err(ProtocolError::NotBulk(other)),
                None => break at + 1,
            }
            let (size, start) = match length(input, at + 1) {
                Length::Read(size, start) if size >= 0 => (size as usize, start),
                Length::Incomplete => break input.len() + 1,
                _ => return Err(ProtocolError::BadLength),
            };
            if size > limits.value_bytes {
                return Err(ProtocolError::ValueTooLong(limits.value_bytes));
            }
            let end = start + size;
            match input.get(end..end + 2) {
                Some(b"\r\n") => found(Span { start, end }),
                Some(_) => return Err(ProtocolError::BadTerminator),
                None => break end + 2,
            }
            (at, arguments_left) = (end + 2, arguments_left - 1);
        };
        *self = Self { at, arguments_left };
        Ok(Scanned::Incomplete(needed))
    }

    fn scan_line(
        &mut self,
        input: &[u8],
        limits: &RequestLimits,
    ) -> Result<Scanned, ProtocolError> {
        let allowed = &input[..input.len().min(limits.inline_bytes)];
        let from = std::mem::take(&mut self.at).min(allowed.len());
        match memchr::memchr(b'\n', &allowed[from..]) {
            Some(end) => Ok(Scanned::Inline(from + end + 1)),
            None if allowed.len() == limits.inline_bytes => Err(ProtocolError::InlineTooLong),
            None => {
                self.at = input.len();
                Ok(Scanned::Incomplete(input.len() + 1))
            }
        }
    }
}

/// Redis compares keywords as C strings: in any case, and only up to a NUL.
#[inline]
pub fn is_keyword(argument: &[u8], word: &str) -> bool {
    argument.split_at_checked(word.len()).is_some_and(|(start, rest)| {
        start.eq_ignore_ascii_case(word.as_bytes()) && matches!(rest, [] | [0, ..])
    })
}

/// A scanned command. Argument 0 is its name.
#[derive(Clone, Copy)]
pub struct Args<'a> {
    frame: &'a [u8],
    spans: &'a [Span],
}

impl<'a> Args<'a> {
    #[inline]
    pub fn new(frame: &'a [u8], spans: &'a [Span]) -> Self {
        Self { frame, spans }
    }

    /// The command as it goes on the wire.
    #[inline]
    pub fn frame(self) -> &'a [u8] {
        self.frame
    }

    pub fn spans(self) -> &'a [Span] {
        self.spans
    }

    #[inline]
    pub fn len(self) -> usize {
        self.spans.len()
    }

    pub fn is_empty(self) -> bool {
        self.spans.is_empty()
    }

    /// The argument at `index`; empty beyond the last.
    #[inline]
    pub fn get(self, index: usize) -> &'a [u8] {
        self.spans.get(index).map_or(&[], |span| &self.frame[span.start..span.end])
    }

    /// Whether Redis takes the argument at `index` for the keyword `word`.
    #[inline]
    pub fn is(self, index: usize, word: &str) -> bool {
        is_keyword(self.get(index), word)
    }

    /// The argument at `index` as a keyword, in lower case.
    pub fn keyword(self, index: usize) -> Vec<u8> {
        self.get(index).iter().take_while(|byte| **byte != 0).map(u8::to_ascii_lowercase).collect()
    }

    pub fn integer(self, index: usize) -> Option<i64> {
        crate::parse_integer(self.get(index))
    }

    /// The arguments from `first` on.
    pub fn from(self, first: usize) -> impl ExactSizeIterator<Item = &'a [u8]> + Clone {
        (first..self.len()).map(move |index| self.get(index))
    }

    /// Arguments `first..=last` as they go on the wire, with their headers. `first` is not 0.
    #[inline]
    pub fn encoded(self, first: usize, last: usize) -> &'a [u8] {
        &self.frame[self.spans[first - 1].end + 2..self.spans[last].end + 2]
    }
}

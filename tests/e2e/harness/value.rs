//! A decoded RESP2 or RESP3 reply. The decoder shares no code with the product's.

use std::{
    fmt,
    io::{self, BufRead},
};

/// Compares with `&str` and integers, and with arrays of those.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Value {
    /// RESP2's null string, or RESP3's null.
    Nil,
    /// RESP2's null array.
    NilArray,
    Status(String),
    Error(String),
    Int(i64),
    Bulk(Vec<u8>),
    /// Without its `txt:` prefix.
    Verbatim(String),
    /// A double or a big number, as it was written.
    Number(String),
    Bool(bool),
    Array(Vec<Value>),
    Set(Vec<Value>),
    Push(Vec<Value>),
    Map(Vec<(Value, Value)>),
}

impl Value {
    pub fn read(input: &mut impl BufRead) -> io::Result<Self> {
        let mut line = Vec::new();
        input.read_until(b'\n', &mut line)?;
        let Some([kind, rest @ ..]) = line.strip_suffix(b"\r\n") else {
            return Err(io::ErrorKind::UnexpectedEof.into());
        };
        let text = String::from_utf8_lossy(rest).into_owned();
        let number = || -> i64 { text.parse().unwrap_or_else(|_| panic!("not RESP: {text:?}")) };
        let mut items = || (0..number()).map(|_| Self::read(input)).collect::<io::Result<_>>();
        Ok(match kind {
            b'_' => Self::Nil,
            b'$' if number() < 0 => Self::Nil,
            b'*' if number() < 0 => Self::NilArray,
            b'+' => Self::Status(text),
            b'-' => Self::Error(text),
            b':' => Self::Int(number()),
            b',' | b'(' => Self::Number(text),
            b'#' => Self::Bool(text == "t"),
            b'*' => Self::Array(items()?),
            b'~' => Self::Set(items()?),
            b'>' => Self::Push(items()?),
            b'%' => Self::Map(
                (0..number())
                    .map(|_| Ok((Self::read(input)?, Self::read(input)?)))
                    .collect::<io::Result<_>>()?,
            ),
            b'$' | b'=' => {
                let mut bytes = vec![0; number() as usize + 2];
                input.read_exact(&mut bytes)?;
                assert_eq!(bytes.split_off(bytes.len() - 2), b"\r\n", "a string's length is wrong");
                match kind {
                    b'$' => Self::Bulk(bytes),
                    _ => Self::Verbatim(String::from_utf8_lossy(&bytes[4..]).into()),
                }
            }
            _ => panic!("not RESP: {}", line.escape_ascii()),
        })
    }

    pub fn is_nil(&self) -> bool {
        matches!(self, Self::Nil | Self::NilArray)
    }

    pub fn is_error(&self) -> bool {
        matches!(self, Self::Error(_))
    }

    /// The text of an error reply.
    #[track_caller]
    pub fn error(&self) -> &str {
        let Self::Error(text) = self else { panic!("expected an error, got {self:?}") };
        text
    }

    #[track_caller]
    pub fn assert_error(&self, part: &str) {
        assert!(self.error().contains(part), "expected an error with {part:?}, got {self:?}");
    }

    fn string(&self) -> Option<&[u8]> {
        match self {
            Self::Bulk(bytes) => Some(bytes),
            Self::Status(text) | Self::Verbatim(text) | Self::Number(text) => Some(text.as_bytes()),
            _ => None,
        }
    }

    #[track_caller]
    pub fn bytes(&self) -> &[u8] {
        let Some(bytes) = self.string() else { panic!("expected a string, got {self:?}") };
        bytes
    }

    #[track_caller]
    pub fn text(&self) -> String {
        String::from_utf8_lossy(self.bytes()).into()
    }

    /// An integer, or a string that holds one.
    #[track_caller]
    pub fn int(&self) -> i64 {
        if let Self::Int(number) = self { *number } else { self.text().parse().unwrap() }
    }

    #[track_caller]
    pub fn items(&self) -> &[Self] {
        let (Self::Array(items) | Self::Set(items) | Self::Push(items)) = self else {
            panic!("expected an array, got {self:?}")
        };
        items
    }

    #[track_caller]
    pub fn texts(&self) -> Vec<String> {
        self.items().iter().map(Self::text).collect()
    }

    /// A field of a map, or of RESP2's flat form of one.
    #[track_caller]
    pub fn field(&self, name: &str) -> &Self {
        let found = match self {
            Self::Map(pairs) => pairs.iter().find(|pair| pair.0 == name).map(|pair| &pair.1),
            _ => self.items().chunks(2).find(|pair| pair[0] == name).map(|pair| &pair[1]),
        };
        let Some(value) = found else { panic!("no field {name} in {self:?}") };
        value
    }
}

impl std::ops::Index<usize> for Value {
    type Output = Self;

    #[track_caller]
    fn index(&self, at: usize) -> &Self {
        &self.items()[at]
    }
}

impl PartialEq<&str> for Value {
    fn eq(&self, text: &&str) -> bool {
        self.string() == Some(text.as_bytes())
    }
}

impl PartialEq<String> for Value {
    fn eq(&self, text: &String) -> bool {
        *self == text.as_str()
    }
}

impl PartialEq<i64> for Value {
    fn eq(&self, number: &i64) -> bool {
        *self == Self::Int(*number)
    }
}

impl<T, const N: usize> PartialEq<[T; N]> for Value
where
    Self: PartialEq<T>,
{
    fn eq(&self, wanted: &[T; N]) -> bool {
        let (Self::Array(items) | Self::Set(items) | Self::Push(items)) = self else {
            return false;
        };
        items.len() == N && items.iter().zip(wanted).all(|(item, wanted)| *item == *wanted)
    }
}

impl fmt::Debug for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Nil => f.write_str("nil"),
            Self::NilArray => f.write_str("nil-array"),
            Self::Status(text) => write!(f, "+{text}"),
            Self::Error(text) => write!(f, "-{text}"),
            Self::Int(number) => write!(f, "{number}"),
            Self::Bulk(bytes) if bytes.len() > 400 => {
                write!(f, "\"{}\"… ({} bytes)", bytes[..400].escape_ascii(), bytes.len())
            }
            Self::Bulk(bytes) => write!(f, "\"{}\"", bytes.escape_ascii()),
            Self::Verbatim(text) => write!(f, "={text:?}"),
            Self::Number(text) => write!(f, ",{text}"),
            Self::Bool(truth) => write!(f, "{truth}"),
            Self::Array(items) => write!(f, "{items:?}"),
            Self::Set(items) => write!(f, "~{items:?}"),
            Self::Push(items) => write!(f, ">{items:?}"),
            Self::Map(pairs) => write!(f, "%{pairs:?}"),
        }
    }
}

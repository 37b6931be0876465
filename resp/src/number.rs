//! Integers, read as strictly as Redis reads them.

/// No sign but `-`, no leading zero, no space.
pub fn parse_integer(text: &[u8]) -> Option<i64> {
    match text {
        b"0" => Some(0),
        [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..] => std::str::from_utf8(text).ok()?.parse().ok(),
        _ => None,
    }
}

/// The longest line that holds a length: sign, 19 digits and CRLF.
const LONGEST_LINE: usize = 22;

pub(crate) enum Length {
    /// The number, and the position after its CRLF.
    Read(i64, usize),
    Incomplete,
    Invalid,
}

/// Reads `digits CRLF` at `at`.
#[inline(always)]
pub(crate) fn length(input: &[u8], at: usize) -> Length {
    match input.get(at..) {
        Some(&[a @ b'0'..=b'9', b'\r', b'\n', ..]) => Length::Read((a - b'0').into(), at + 3),
        Some(&[a @ b'1'..=b'9', b @ b'0'..=b'9', b'\r', b'\n', ..]) => {
            Length::Read(((a - b'0') * 10 + (b - b'0')).into(), at + 4)
        }
        Some(&[b'-', b'1', b'\r', b'\n', ..]) => Length::Read(-1, at + 4),
        Some(rest) => long_length(rest, at),
        None => Length::Incomplete,
    }
}

fn long_length(rest: &[u8], at: usize) -> Length {
    let Some(end) = rest.iter().take(LONGEST_LINE).position(|&byte| byte == b'\r') else {
        return if rest.len() < LONGEST_LINE { Length::Incomplete } else { Length::Invalid };
    };
    match (parse_integer(&rest[..end]), rest.get(end + 1)) {
        (Some(number), Some(b'\n')) => Length::Read(number, at + end + 2),
        (_, None) => Length::Incomplete,
        _ => Length::Invalid,
    }
}

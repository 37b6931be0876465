//! Inline commands: a line of words, quoted as redis-cli quotes them.

use crate::{ProtocolError, encode};

/// Writes the command on `line` as a RESP array. A blank line gives an empty array.
pub fn to_array(line: &[u8], out: &mut Vec<u8>) -> Result<(), ProtocolError> {
    // Redis reads the line as a C string.
    let mut rest = line.split(|&byte| byte == 0).next().unwrap_or_default().trim_ascii();
    let mut words = Vec::new();
    while !rest.is_empty() {
        let mut word = Vec::new();
        rest = read_word(rest, &mut word)?.trim_ascii_start();
        words.push(word);
    }
    encode::command(out, &words);
    Ok(())
}

fn read_word<'a>(mut input: &'a [u8], word: &mut Vec<u8>) -> Result<&'a [u8], ProtocolError> {
    loop {
        match input {
            [] | [b' ' | b'\t' | b'\r' | b'\n', ..] => return Ok(input),
            [quote @ (b'"' | b'\''), rest @ ..] => return read_quoted(*quote, rest, word),
            [byte, rest @ ..] => {
                word.push(*byte);
                input = rest;
            }
        }
    }
}

fn read_quoted<'a>(
    quote: u8,
    mut input: &'a [u8],
    word: &mut Vec<u8>,
) -> Result<&'a [u8], ProtocolError> {
    let hex = |digit: &u8| char::from(*digit).to_digit(16).unwrap_or(0) as u8;
    loop {
        let (byte, rest) = match (quote, input) {
            (b'"', [b'\\', b'x', high, low, rest @ ..])
                if high.is_ascii_hexdigit() && low.is_ascii_hexdigit() =>
            {
                (hex(high) * 16 + hex(low), rest)
            }
            (b'"', [b'\\', escaped, rest @ ..]) => (unescape(*escaped), rest),
            (b'\'', [b'\\', b'\'', rest @ ..]) => (b'\'', rest),
            (_, [byte, rest @ ..]) if *byte != quote => (*byte, rest),
            (_, [_, rest @ ..]) if rest.first().is_none_or(u8::is_ascii_whitespace) => {
                return Ok(rest);
            }
            _ => return Err(ProtocolError::UnbalancedQuotes),
        };
        word.push(byte);
        input = rest;
    }
}

fn unescape(byte: u8) -> u8 {
    match byte {
        b'n' => b'\n',
        b'r' => b'\r',
        b't' => b'\t',
        b'b' => 8,
        b'a' => 7,
        other => other,
    }
}

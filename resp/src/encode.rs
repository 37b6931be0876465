//! Writes commands and replies at the end of a buffer.

use redis_protocol::resp2::{encode::encode_borrowed, types::BorrowedFrame};

use crate::Protocol;

pub const OK: &[u8] = b"+OK\r\n";

fn frame(out: &mut Vec<u8>, frame: &BorrowedFrame<'_>) {
    let start = out.len();
    out.resize(start + frame.encode_len(false), 0);
    // Encoding fails only for want of room, and the room was just made.
    let written = encode_borrowed(&mut out[start..], frame, false).unwrap_or(0);
    out.truncate(start + written);
}

/// A type byte and a length. Aggregates are built from this and their encoded elements.
#[inline]
pub fn header(out: &mut Vec<u8>, kind: u8, length: usize) {
    if length < 10 {
        return out.extend_from_slice(&[kind, b'0' + length as u8, b'\r', b'\n']);
    }
    out.push(kind);
    out.extend_from_slice(itoa::Buffer::new().format(length).as_bytes());
    out.extend_from_slice(b"\r\n");
}

#[inline]
pub fn array(out: &mut Vec<u8>, length: usize) {
    header(out, b'*', length);
}

pub fn map(out: &mut Vec<u8>, protocol: Protocol, pairs: usize) {
    match protocol {
        Protocol::Resp2 => array(out, pairs * 2),
        Protocol::Resp3 => header(out, b'%', pairs),
    }
}

/// The header of a pub/sub message or confirmation.
pub fn push(out: &mut Vec<u8>, protocol: Protocol, length: usize) {
    header(out, if protocol == Protocol::Resp3 { b'>' } else { b'*' }, length);
}

/// Written by hand, since `frame` would first zero as many bytes as a value has.
#[inline]
pub fn bulk(out: &mut Vec<u8>, bytes: impl AsRef<[u8]>) {
    header(out, b'$', bytes.as_ref().len());
    out.extend_from_slice(bytes.as_ref());
    out.extend_from_slice(b"\r\n");
}

pub fn command<A: AsRef<[u8]>>(out: &mut Vec<u8>, arguments: &[A]) {
    array(out, arguments.len());
    arguments.iter().for_each(|argument| bulk(out, argument));
}

/// Text for people, as `INFO` and `CLIENT LIST` give it.
pub fn text(out: &mut Vec<u8>, protocol: Protocol, text: &str) {
    if protocol == Protocol::Resp2 {
        return bulk(out, text);
    }
    header(out, b'=', text.len() + "txt:".len());
    out.extend_from_slice(format!("txt:{text}\r\n").as_bytes());
}

pub fn status(out: &mut Vec<u8>, status: &'static str) {
    frame(out, &BorrowedFrame::SimpleString(status.as_bytes()));
}

/// Line breaks become spaces, as in Redis, so quoted input cannot forge a second reply.
pub fn error(out: &mut Vec<u8>, message: &str) {
    frame(out, &BorrowedFrame::Error(&message.replace(['\r', '\n'], " ")));
}

pub fn integer(out: &mut Vec<u8>, number: i64) {
    frame(out, &BorrowedFrame::Integer(number));
}

pub fn null(protocol: Protocol) -> &'static [u8] {
    if protocol == Protocol::Resp3 { b"_\r\n" } else { b"$-1\r\n" }
}

pub fn null_array(protocol: Protocol) -> &'static [u8] {
    if protocol == Protocol::Resp3 { b"_\r\n" } else { b"*-1\r\n" }
}

/// Encodes a command whose arguments are of mixed types: `command!["GET", key]`.
#[macro_export]
macro_rules! command {
    ($($argument:expr),+ $(,)?) => {{
        let mut out = Vec::new();
        $crate::encode::command(&mut out, &[$(AsRef::<[u8]>::as_ref(&$argument)),+]);
        out
    }};
}

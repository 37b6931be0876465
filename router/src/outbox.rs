//! Bytes on their way to a socket. Small pieces are copied together; large ones are shared.

use std::{
    collections::VecDeque,
    io::{self, IoSlice},
};

use bytes::{Buf, Bytes};
use smallvec::SmallVec;

use crate::socket::Socket;

/// From this size on, a frame is passed along by reference.
pub const LARGE_BYTES: usize = 256 * 1024;
/// A buffer that has grown past this is freed as soon as it is empty.
pub const KEPT_BYTES: usize = 64 * 1024;
const SLICES_PER_WRITE: usize = 16;

#[derive(Default)]
pub struct Outbox {
    sealed: VecDeque<Bytes>,
    sealed_bytes: usize,
    /// Follows the sealed pieces.
    pub tail: Vec<u8>,
}

impl Outbox {
    #[inline]
    pub fn len(&self) -> usize {
        self.sealed_bytes + self.tail.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn put(&mut self, bytes: &[u8]) {
        if self.tail.len() >= LARGE_BYTES {
            self.seal(0);
        }
        self.tail.extend_from_slice(bytes);
    }

    pub fn put_shared(&mut self, bytes: Bytes) {
        self.seal(0);
        self.sealed_bytes += bytes.len();
        self.sealed.push_back(bytes);
    }

    fn seal(&mut self, written: usize) {
        if written < self.tail.len() {
            let rest = Bytes::from(std::mem::take(&mut self.tail)).slice(written..);
            self.sealed_bytes += rest.len();
            self.sealed.push_back(rest);
        }
        self.tail.clear();
    }

    /// Writes until all is sent or the socket is full. Keeps a buffer of up to `kept_bytes`.
    pub fn flush(&mut self, socket: &mut Socket, kept_bytes: usize) -> io::Result<()> {
        while !self.is_empty() && !socket.full {
            if self.sealed.is_empty() {
                let written = socket.write(&[IoSlice::new(&self.tail)])?;
                self.seal(written);
            } else if !self.write_sealed(socket)? {
                break;
            }
        }
        if self.tail.capacity() > kept_bytes && self.tail.is_empty() {
            self.tail = Vec::new();
        }
        socket.flush()
    }

    fn write_sealed(&mut self, socket: &mut Socket) -> io::Result<bool> {
        let pieces = self.sealed.iter().map(|piece| &piece[..]).chain([&self.tail[..]]);
        let slices: SmallVec<[IoSlice<'_>; SLICES_PER_WRITE]> =
            pieces.take(SLICES_PER_WRITE).map(IoSlice::new).collect();
        let total = socket.write(&slices)?;
        drop(slices);
        let mut written = total;
        while let Some(first) = self.sealed.front_mut().filter(|_| written > 0) {
            let taken = written.min(first.len());
            first.advance(taken);
            (written, self.sealed_bytes) = (written - taken, self.sealed_bytes - taken);
            if first.is_empty() {
                self.sealed.pop_front();
            }
        }
        if written > 0 {
            self.seal(written);
        }
        Ok(total > 0)
    }
}

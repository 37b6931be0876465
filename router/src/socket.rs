//! A non-blocking socket, plain or TLS, that remembers what the poller last said of it.

use std::io::{self, ErrorKind, IoSlice, Read, Write};

use mio::{Interest, Registry, Token, event::Event, net::TcpStream};

pub struct Socket {
    tcp: TcpStream,
    tls: Option<Box<rustls::Connection>>,
    /// A read may find something.
    pub readable: bool,
    /// The peer has closed its side. Bytes from before that may still be unread.
    pub hung_up: bool,
    /// The last write filled the kernel's buffer.
    pub full: bool,
}

impl Socket {
    /// `tcp` must be non-blocking.
    pub fn register(
        tcp: std::net::TcpStream,
        tls: Option<rustls::Connection>,
        registry: &Registry,
        token: Token,
    ) -> io::Result<Self> {
        let mut tcp = TcpStream::from_std(tcp);
        registry.register(&mut tcp, token, Interest::READABLE | Interest::WRITABLE)?;
        Ok(Self { tcp, tls: tls.map(Box::new), readable: false, hung_up: false, full: false })
    }

    /// Returns whether a stalled write can go on.
    pub fn note(&mut self, event: &Event) -> bool {
        self.hung_up |= event.is_read_closed() || event.is_error();
        self.readable |= event.is_readable() || self.hung_up;
        (event.is_writable() || event.is_error()) && std::mem::take(&mut self.full)
    }

    /// Reads what has arrived, which may be nothing. The end of the stream is an error.
    #[inline]
    pub fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let result = match &mut self.tls {
            None => self.tcp.read(buffer),
            Some(tls) => read_tls(tls, &mut self.tcp, buffer),
        };
        match result {
            Ok(0) => Err(ErrorKind::UnexpectedEof.into()),
            Ok(count) => {
                // A short read has emptied the socket, which spares the call that would say so.
                self.readable = count == buffer.len() || self.hung_up || self.tls.is_some();
                Ok(count)
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                self.readable = false;
                Ok(0)
            }
            Err(error) if error.kind() == ErrorKind::Interrupted => Ok(0),
            Err(error) => Err(error),
        }
    }

    /// Writes as much as the kernel takes, which may be nothing.
    #[inline]
    pub fn write(&mut self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        let result = match (&mut self.tls, slices) {
            (None, [one]) => self.tcp.write(one),
            (None, _) => self.tcp.write_vectored(slices),
            (Some(tls), _) => {
                flush_tls(tls, &mut self.tcp).and_then(|()| tls.writer().write_vectored(slices))
            }
        };
        self.unless_full(result)
    }

    /// TLS has bytes of its own to send.
    #[inline]
    pub fn has_unsent(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.wants_write())
    }

    #[inline]
    pub fn flush(&mut self) -> io::Result<()> {
        let Some(tls) = &mut self.tls else { return Ok(()) };
        let result = flush_tls(tls, &mut self.tcp);
        self.unless_full(result)
    }

    fn unless_full<T: Default>(&mut self, result: io::Result<T>) -> io::Result<T> {
        match result {
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                self.full = true;
                Ok(T::default())
            }
            other => other,
        }
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        if let Some(tls) = &mut self.tls {
            tls.send_close_notify();
            let _ = flush_tls(tls, &mut self.tcp);
        }
    }
}

fn read_tls(
    tls: &mut rustls::Connection,
    tcp: &mut TcpStream,
    buffer: &mut [u8],
) -> io::Result<usize> {
    loop {
        match tls.reader().read(buffer) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            done => return done,
        }
        if tls.read_tls(tcp)? == 0 {
            return Ok(0);
        }
        tls.process_new_packets().map_err(io::Error::other)?;
    }
}

fn flush_tls(tls: &mut rustls::Connection, tcp: &mut TcpStream) -> io::Result<()> {
    while tls.wants_write() {
        tls.write_tls(tcp)?;
    }
    Ok(())
}

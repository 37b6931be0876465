//! Reads a client's input and runs its commands, until one has to wait.

use std::mem::take;

use mio::event::Event;
use slotwise_resp::{Args, ProtocolError, RequestLimits, RequestScanner, Scanned, Span, inline};

use super::{Intake, Skip, Stall};
use crate::{
    route::Stop,
    task::error_frame,
    worker::{Worker, micros},
};

/// A client with this much unread has no more commands run. Its input is still read, because
/// many clients write a whole pipeline before they read.
pub const PAUSE_BYTES: usize = 16 << 20;
const MOST_EARLY_REPLIES: usize = 16 * 1024;
const BEFORE_LOGIN_BYTES: usize = 4096;
const BEFORE_LOGIN: RequestLimits = RequestLimits {
    arguments: 10,
    value_bytes: BEFORE_LOGIN_BYTES,
    inline_bytes: BEFORE_LOGIN_BYTES,
};
const MOST_KEPT_SPANS: usize = 64 * 1024;

impl Worker {
    pub fn note_client_event(&mut self, c: usize, event: &Event) {
        let Some(socket) = self.clients.get_mut(c).and_then(|client| client.socket.as_mut()) else {
            return;
        };
        let (writable, readable, hung_up) = (socket.note(event), socket.readable, socket.hung_up);
        if writable {
            self.flush_soon(c);
        }
        if readable {
            self.read_soon(c);
        }
        if hung_up {
            self.wake(c);
        }
    }

    pub fn read_client(&mut self, c: usize) {
        let Some(client) = self.clients.get_mut(c) else { return };
        client.to_read = false;
        self.run_buffered(c);
        let client = &mut self.clients[c];
        let takes_input =
            client.intake == Intake::Open && matches!(client.stall, Stall::None | Stall::Unread);
        if let Some(socket) = client.socket.as_mut().filter(|socket| socket.readable && takes_input)
        {
            let mut scratch = take(&mut self.scratch);
            let room =
                if client.session.access.is_some() { scratch.len() } else { BEFORE_LOGIN_BYTES };
            let (read, more, handshaking) =
                (socket.read(&mut scratch[..room]), socket.readable, socket.has_unsent());
            match read {
                Ok(count) => self.take_bytes(c, &scratch[..count]),
                Err(_) => client.intake = Intake::Ended,
            }
            self.scratch = scratch;
            if more {
                self.read_soon(c);
            }
            if handshaking {
                self.flush_soon(c);
            }
        }
        let client = &mut self.clients[c];
        if client.intake == Intake::Ended && client.stall == Stall::None {
            client.intake = Intake::Closing;
        }
        if client.intake == Intake::Closing {
            self.flush_soon(c);
        }
    }

    #[inline]
    fn take_bytes(&mut self, c: usize, bytes: &[u8]) {
        let client = &mut self.clients[c];
        client.active_at = self.now;
        if client.input.is_empty() {
            client.gave_up_under = None;
            let used = self.run(c, bytes);
            if used == bytes.len() {
                return;
            }
            self.clients[c].input.extend_from_slice(&bytes[used..]);
        } else {
            client.input.extend_from_slice(bytes);
            self.run_buffered(c);
        }
        let client = &self.clients[c];
        if client.session.access.is_none() && client.input.len() > BEFORE_LOGIN_BYTES {
            self.refuse_input(c, "ERR Protocol error: too much input before logging in");
        } else if client.input.len() > self.limits.input_bytes {
            let limit = self.limits.input_bytes;
            self.refuse_input(
                c,
                &format!(
                    "ERR more than {limit} bytes of commands are waiting; read your replies, or \
                     raise the router's input limit"
                ),
            );
        }
    }

    #[inline]
    fn run_buffered(&mut self, c: usize) {
        let client = &mut self.clients[c];
        if !client.input.is_empty() && client.stall == Stall::None {
            let input = take(&mut client.input);
            self.clients[c].input = self.scan_buffered(input, |worker, input| worker.run(c, input));
        }
    }

    /// Returns how many bytes of `input` are done with.
    fn run(&mut self, c: usize, input: &[u8]) -> usize {
        let limits = RequestLimits::new(self.limits.arguments, self.limits.value_bytes);
        let (mut spans, mut used) = (take(&mut self.spans), 0);
        while used < input.len() && self.may_run(c) {
            let (client, rest) = (&mut self.clients[c], &input[used..]);
            let limits = if client.session.access.is_some() { &limits } else { &BEFORE_LOGIN };
            let ran = match client.scanner.scan(rest, limits, &mut spans) {
                Ok(Scanned::Incomplete(_)) => break,
                Ok(Scanned::Array(length)) => {
                    Ok(self.run_one(c, Args::new(&rest[..length], &spans)).then_some(length))
                }
                Ok(Scanned::Inline(length)) => {
                    self.run_inline(c, &rest[..length], &mut spans).map(|ran| ran.then_some(length))
                }
                Err(error) => Err(error),
            };
            match ran {
                Ok(length) => used += length.unwrap_or(0),
                Err(error) => self.protocol_error(c, error),
            }
        }
        if spans.capacity() <= MOST_KEPT_SPANS {
            self.spans = spans;
        }
        if self.clients[c].intake == Intake::Closing { input.len() } else { used }
    }

    #[inline]
    fn may_run(&mut self, c: usize) -> bool {
        let client = &mut self.clients[c];
        let replies = &client.replies;
        if client.stall != Stall::None || client.intake == Intake::Closing {
            return false;
        }
        let pause_bytes = if client.session.access.is_some() {
            PAUSE_BYTES.min(self.limits.unread_bytes / 2)
        } else {
            BEFORE_LOGIN_BYTES
        };
        if replies.waiting() >= replies.window() {
            client.stall = Stall::Replies(replies.window() / 2);
        } else if replies.out.len() > pause_bytes {
            client.stall = Stall::Unread;
            self.flush_soon(c);
        } else if replies.waiting() > 0
            && (replies.unread_bytes() > pause_bytes || replies.early() > MOST_EARLY_REPLIES)
        {
            client.stall = Stall::Replies(replies.waiting() - 1);
        } else {
            return true;
        }
        false
    }

    fn run_inline(
        &mut self,
        c: usize,
        line: &[u8],
        spans: &mut Vec<Span>,
    ) -> Result<bool, ProtocolError> {
        let mut frame = Vec::new();
        inline::to_array(line, &mut frame)?;
        RequestScanner::default().scan(
            &frame,
            &RequestLimits::new(self.limits.arguments, self.limits.value_bytes),
            spans,
        )?;
        Ok(self.run_one(c, Args::new(&frame, spans)))
    }

    /// Returns false if the command has to wait, and will be tried again.
    #[inline]
    fn run_one(&mut self, c: usize, args: Args<'_>) -> bool {
        if args.is_empty() {
            return true;
        }
        let client = &mut self.clients[c];
        let asking = client.session.asking;
        if client.session.skip == Skip::Done {
            client.session.skip = Skip::No;
            client.replies.mute(false);
        }
        if let Err(stop) = self.dispatch(c, args)
            && !self.stopped(c, stop)
        {
            return false;
        }
        self.tally.counts.requests += 1;
        let client = &mut self.clients[c];
        client.parked_since = None;
        match client.session.skip {
            Skip::Asked => client.session.skip = Skip::NextReply,
            Skip::NextReply => client.session.skip = Skip::Done,
            _ => {}
        }
        if asking && client.multi.is_none() {
            client.session.asking = false;
        }
        true
    }

    /// Returns whether the command has been answered.
    #[cold]
    fn stopped(&mut self, c: usize, stop: Stop) -> bool {
        let client = &mut self.clients[c];
        let error = match stop {
            Stop::Error(error) => error,
            Stop::Drain => {
                client.stall = Stall::Replies(0);
                return false;
            }
            Stop::Wait(obstacle) => {
                let first_try = client.parked_since.is_none();
                let waited = self.now - *client.parked_since.get_or_insert(self.now);
                let patience = obstacle.patience(&self.hub.config);
                if waited < micros(patience) && client.gave_up_under != Some(self.view.serial) {
                    client.stall = Stall::Parked;
                    self.tally.counts.held_requests += u64::from(first_try && obstacle.is_hold());
                    self.park(c);
                    return false;
                }
                client.gave_up_under = Some(self.view.serial);
                obstacle.timed_out(&self.view, patience)
            }
        };
        self.refuse(c, &error);
        true
    }

    #[cold]
    fn protocol_error(&mut self, c: usize, error: ProtocolError) {
        let why = match (error, self.clients[c].session.access) {
            (ProtocolError::TooManyArguments(_), None) => "unauthenticated multibulk length".into(),
            (ProtocolError::ValueTooLong(_), None) => "unauthenticated bulk length".into(),
            _ => error.to_string(),
        };
        self.refuse_input(c, &format!("ERR Protocol error: {why}"));
    }

    /// Gives a last error, after the replies that are owed, and closes.
    fn refuse_input(&mut self, c: usize, error: &str) {
        self.reply(c, &error_frame(error));
        self.tally.counts.errors += 1;
        self.dismiss(c);
    }
}

//! The clients' side: reading their commands, keeping their replies in order, and their lifetime.

mod lifetime;
mod read;
mod replies;
mod session;

use bytes::BytesMut;
pub use lifetime::Arrival;
pub use replies::Replies;
pub use session::{Caller, Session, Skip};
use slotwise_resp::RequestScanner;

use crate::{
    socket::Socket,
    task::Task,
    verb::{Multi, Subscriptions, Watch},
    worker::{Micros, Worker},
};

pub struct Client {
    /// `None` once closed. The entry stays until the backends have answered all its requests.
    socket: Option<Socket>,
    /// Commands that could not be run yet, or the start of one.
    input: BytesMut,
    scanner: RequestScanner,
    pub stall: Stall,
    pub intake: Intake,
    to_read: bool,
    to_flush: bool,
    is_parked: bool,
    /// When the command at the front of its input began to wait.
    parked_since: Option<Micros>,
    /// The view under which a wait timed out. The rest of that pipeline does not wait again.
    gave_up_under: Option<u64>,
    pub active_at: Micros,

    pub replies: Replies,
    pub session: Session,
    pub task: Option<Box<Task>>,
    pub multi: Option<Box<Multi>>,
    pub watch: Option<Box<Watch>>,
    pub subscriptions: Option<Box<Subscriptions>>,
}

/// Why a client's next command is not being run.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stall {
    None,
    /// Until no more than this many of its requests are unanswered.
    Replies(u32),
    /// Until it has read more of its replies.
    Unread,
    /// Until the view or a backend connection changes.
    Parked,
    /// Until its task ends.
    Task,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Intake {
    Open,
    /// Nothing more will arrive, but what has arrived is still run.
    Ended,
    /// Nothing more is run. The connection closes after the last reply.
    Closing,
}

impl Client {
    /// Nobody is there to wait for a blocking command.
    pub fn has_left(&self) -> bool {
        self.intake != Intake::Open || self.is_gone()
    }

    /// It has closed the connection, or been disconnected.
    pub fn is_gone(&self) -> bool {
        self.socket.as_ref().is_none_or(|socket| socket.hung_up)
    }

    pub fn is_subscribed(&self) -> bool {
        self.subscriptions.as_ref().is_some_and(|subscriptions| !subscriptions.is_empty())
    }

    pub fn is_open(&self) -> bool {
        self.socket.is_some()
    }

    pub fn buffered_input(&self) -> usize {
        self.input.len()
    }
}

impl Worker {
    /// Has the client's task polled, or else its next command tried.
    pub fn wake(&mut self, c: usize) {
        let Some(client) = self.clients.get_mut(c) else { return };
        if let Some(task) = &mut client.task {
            if !std::mem::replace(&mut task.to_poll, true) {
                self.tasks_to_poll.push(c);
            }
        } else {
            client.stall = Stall::None;
            self.read_soon(c);
        }
    }

    /// Wakes the client when the view or a backend connection changes, and on every tick.
    pub fn park(&mut self, c: usize) {
        if !std::mem::replace(&mut self.clients[c].is_parked, true) {
            self.parked.push(c);
        }
    }

    pub fn wake_parked(&mut self) {
        for c in std::mem::take(&mut self.parked) {
            if let Some(client) = self.clients.get_mut(c) {
                client.is_parked = false;
                self.wake(c);
            }
        }
    }

    #[inline]
    fn read_soon(&mut self, c: usize) {
        if !std::mem::replace(&mut self.clients[c].to_read, true) {
            self.clients_to_read.push(c);
        }
    }

    #[inline]
    pub fn flush_soon(&mut self, c: usize) {
        if !std::mem::replace(&mut self.clients[c].to_flush, true) {
            self.clients_to_flush.push(c);
        }
    }

    /// Gives the client a reply or message, after all that it is already owed.
    pub fn reply(&mut self, c: usize, frame: &[u8]) {
        self.clients[c].replies.push(frame);
        self.flush_soon(c);
    }

    /// Gives the client the reply for which it has reserved place `number`.
    #[inline]
    pub fn fill_reply(&mut self, c: usize, number: u64, frame: &[u8]) {
        let shared = self.share(frame);
        let client = &mut self.clients[c];
        client.replies.fill(number, frame, shared);
        if matches!(client.stall, Stall::Replies(most) if client.replies.waiting() <= most) {
            self.wake(c);
        }
        self.flush_soon(c);
    }
}

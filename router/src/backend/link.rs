//! One connection to a backend: what was sent on it, and who gets each reply.

use std::collections::VecDeque;

use bytes::BytesMut;
use mio::event::Event;
use slotwise_resp::{Identity, ReplyScanner};
use slotwise_topology::Slot;

use super::{Lane, quorum::Quorum};
use crate::{
    control::dial::Dialled,
    outbox::{LARGE_BYTES, Outbox},
    scripts::Loaded,
    socket::Socket,
    task::error_frame,
    worker::{Micros, Worker, link_token},
};

/// Requests wait while a connection has this much unsent.
pub const BACKLOG_BYTES: usize = 32 << 20;

/// A backend that has this many requests to answer gets its next ones together, when it answers or
/// when a batch is full. A write to a socket costs far more than a request in it.
const BUSY_REQUESTS: u64 = 4;
const BATCH_REQUESTS: u64 = 16;

pub struct Link {
    serial: u64,
    pub(super) socket: Socket,
    pub backend: usize,
    pub lane: Lane,
    pub used_for: Use,
    pub identity: Identity,
    pub version: String,
    pub value_bytes: usize,

    pub out: Outbox,
    to_flush: bool,
    pub pending: VecDeque<Pending>,
    pub answered: u64,
    /// How many requests the socket has taken; 0 after a partial write, or a reply.
    pub(super) written: u64,
    pub(super) input: BytesMut,
    pub(super) scanner: ReplyScanner,
    /// The part of `input` that counts against the unread replies of the first pending client.
    pub(super) charged_bytes: usize,
    /// The start of the reply now arriving has been dropped, since its client is gone.
    pub(super) skipping: bool,
    /// When bytes last moved, or it became idle.
    pub(super) active_at: Micros,
    /// How long the request at the front is meant to block.
    pub blocks_for: Micros,
    /// A `CLIENT UNBLOCK` for it may still be on its way, so it is not lent again.
    pub unblocked: bool,

    pub scripts: Loaded,
    pub quorum: Quorum,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Use {
    Idle,
    /// Carries many clients' requests.
    Shared,
    /// Carries one client's blocking command, `WATCH` or `WAIT`.
    Lent,
    /// Carries this client's subscriptions.
    Subscriber(usize),
    Feed,
    /// Hears of changes to keys that were read on it.
    Tracker,
}

/// Names a link across a wait, during which it may close and its place be reused.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct LinkRef {
    at: usize,
    serial: u64,
}

/// A request that awaits its reply.
#[derive(Clone, Copy)]
pub struct Pending {
    pub recipient: Recipient,
    pub client: u32,
    /// The client's reserved place, or the task's ticket.
    pub number: u64,
    pub sent_at: Micros,
    pub slot: Slot,
    pub command: u16,
    /// The reply is kept back until enough replicas have the write.
    pub needs_quorum: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Recipient {
    Client,
    /// The client, and a hot-key copy.
    ClientAndCopy,
    /// The client, for a command that has no slot.
    Publisher,
    /// The client, which gets its oldest confirmation of a subscription instead.
    Subscriber,
    Task,
    /// The task, if the reply is an error: it explains the `EXECABORT` that will follow.
    TaskIfError,
    /// The hot-key copy whose version is the number.
    Copy,
    Quorum,
    Nobody,
}

impl Pending {
    pub const NOBODY: Self = Self {
        recipient: Recipient::Nobody,
        client: 0,
        number: 0,
        sent_at: 0,
        slot: Slot::FIRST,
        command: 0,
        needs_quorum: false,
    };
}

impl Link {
    /// Requests since it was opened.
    pub fn queued(&self) -> u64 {
        self.answered + self.pending.len() as u64
    }

    /// A reply is then certain to come, and it ends the wait.
    fn awaits_batch(&self) -> bool {
        self.used_for == Use::Shared
            && self.written >= self.answered + BUSY_REQUESTS
            && self.queued() < self.written + BATCH_REQUESTS
            && self.out.len() < LARGE_BYTES
    }
}

impl Worker {
    pub(super) fn open_link(
        &mut self,
        backend: usize,
        lane: Lane,
        dialled: Dialled,
    ) -> std::io::Result<usize> {
        let Dialled { tcp, tls, identity, version, value_bytes } = dialled;
        let socket =
            Socket::register(tcp, tls, self.poll.registry(), link_token(self.links.vacant_key()))?;
        let serial = self.serial();
        Ok(self.links.insert(Link {
            serial,
            socket,
            backend,
            lane,
            used_for: Use::Idle,
            identity,
            version,
            value_bytes,
            out: Outbox::default(),
            to_flush: false,
            pending: VecDeque::new(),
            answered: 0,
            written: 0,
            input: BytesMut::new(),
            scanner: ReplyScanner::default(),
            charged_bytes: 0,
            skipping: false,
            active_at: self.now,
            blocks_for: 0,
            unblocked: false,
            scripts: Loaded::default(),
            quorum: Quorum::default(),
        }))
    }

    pub fn link_ref(&self, l: usize) -> LinkRef {
        LinkRef { at: l, serial: self.links[l].serial }
    }

    /// The link, if it is still open.
    pub fn resolve(&self, link: LinkRef) -> Option<usize> {
        self.links.get(link.at).filter(|open| open.serial == link.serial).map(|_| link.at)
    }

    /// Queues one command, which has one reply.
    #[inline]
    pub fn send(&mut self, l: usize, frame: &[u8], pending: Pending) {
        self.write(l, frame);
        self.expect(l, pending);
    }

    /// Queues bytes. Their replies are the caller's to [`Self::expect`].
    #[inline]
    pub fn write(&mut self, l: usize, bytes: &[u8]) {
        let shared = self.share(bytes);
        let link = &mut self.links[l];
        match shared {
            Some(shared) => link.out.put_shared(shared),
            None => link.out.put(bytes),
        }
        self.flush_link_soon(l);
    }

    #[inline]
    pub fn expect(&mut self, l: usize, pending: Pending) {
        let link = &mut self.links[l];
        link.quorum.due |= pending.needs_quorum;
        link.pending.push_back(Pending { sent_at: self.now, ..pending });
    }

    #[inline]
    pub fn flush_link_soon(&mut self, l: usize) {
        if !std::mem::replace(&mut self.links[l].to_flush, true) {
            self.links_to_flush.push(l);
        }
    }

    pub fn note_link_event(&mut self, l: usize, event: &Event) {
        let Some(link) = self.links.get_mut(l) else { return };
        let was_readable = link.socket.readable;
        let writable = link.socket.note(event);
        if link.socket.readable && !was_readable {
            self.links_to_read.push(l);
        }
        if writable {
            // A backend that takes more of a long request is alive, though it has nothing to say.
            link.active_at = self.now;
            self.flush_link_soon(l);
        }
    }

    pub fn flush_link(&mut self, l: usize) {
        let Some(link) = self.links.get_mut(l) else { return };
        if link.awaits_batch() {
            link.to_flush = false;
            return;
        }
        if link.quorum.due {
            self.ask_for_quorum(l);
        }
        let link = &mut self.links[l];
        link.to_flush = false;
        let backlog = link.out.len();
        let kept_bytes = if link.used_for == Use::Shared { LARGE_BYTES * 2 } else { 1024 };
        let flushed = link.out.flush(&mut link.socket, kept_bytes);
        link.written = if link.socket.full { 0 } else { link.queued() };
        match flushed {
            Ok(()) if backlog >= BACKLOG_BYTES && link.out.len() < BACKLOG_BYTES => {
                self.wake_parked()
            }
            Ok(()) => {}
            Err(error) => self.break_link(l, &format!("lost the connection ({error})")),
        }
    }

    /// Closes a link that failed. Whoever relied on its pushes is told.
    pub fn break_link(&mut self, l: usize, what_happened: &str) {
        let link = &self.links[l];
        let used_for = link.used_for;
        self.backends[link.backend].was_away = true;
        self.close_link(l, what_happened);
        match used_for {
            Use::Subscriber(c) => self.disconnect(c),
            Use::Feed => self.disconnect_subscribers(),
            _ => {}
        }
    }

    /// Closes a link. Its unanswered requests get an error, and are never sent again.
    pub fn close_link(&mut self, l: usize, what_happened: &str) {
        self.uncharge(l);
        let Link { backend, lane, used_for, identity, pending, quorum, .. } = self.links.remove(l);
        self.forget_link(backend, lane, l);
        let title = self.backends[backend].title();
        let error = error_frame(&format!(
            "ERR {title} {what_happened}; the command may or may not have run"
        ));
        if !pending.is_empty() && matches!(used_for, Use::Shared | Use::Lent) {
            self.adopt_orphan(backend, identity);
        }
        for pending in quorum.unconfirmed.into_iter().map(|(pending, _)| pending).chain(pending) {
            self.deliver(backend, pending, &error);
        }
        if used_for == Use::Tracker {
            self.tracked_keys_changed(None);
        }
    }
}

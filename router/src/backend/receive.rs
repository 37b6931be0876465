//! Reads a backend's replies and takes each to whoever waits for it.

use std::mem::take;

use bytes::Bytes;
use slotwise_resp::{Frame, Reply};

use super::{Pending, Recipient, Use};
use crate::{frontend::Client, outbox::LARGE_BYTES, task::Blocked, worker::Worker};

impl Worker {
    pub fn read_link(&mut self, l: usize) {
        let Some(link) = self.links.get_mut(l).filter(|link| link.socket.readable) else { return };
        let mut scratch = take(&mut self.scratch);
        let read = link.socket.read(&mut scratch);
        let (more, answers_tls) = (link.socket.readable, link.socket.has_unsent());
        if more {
            self.links_to_read.push(l);
        }
        if answers_tls {
            self.flush_link_soon(l);
        }
        match read {
            Ok(0) => {}
            Ok(count) => self.take_replies(l, &scratch[..count]),
            Err(_) => self.break_link(l, "closed the connection"),
        }
        self.scratch = scratch;
    }

    #[inline]
    fn take_replies(&mut self, l: usize, bytes: &[u8]) {
        let this = self.link_ref(l);
        let link = &mut self.links[l];
        (link.active_at, link.written) = (self.now, 0);
        if !link.out.is_empty() {
            self.flush_link_soon(l);
        }
        let link = &mut self.links[l];
        let rest = if link.input.is_empty() {
            let used = self.scan_replies(l, bytes);
            if used == bytes.len() {
                return;
            }
            bytes[used..].into()
        } else {
            let mut input = take(&mut link.input);
            input.extend_from_slice(bytes);
            self.uncharge(l);
            self.scan_buffered(input, |worker, input| worker.scan_replies(l, input))
        };
        if self.resolve(this).is_some() {
            self.links[l].input = rest;
            self.charge(l, bytes.len());
        }
    }

    /// Returns how many bytes of `input` are done with. Delivering a reply may close the link.
    fn scan_replies(&mut self, l: usize, input: &[u8]) -> usize {
        let mut used = 0;
        while let Some(link) = self.links.get_mut(l).filter(|_| used < input.len()) {
            let frame = match link.scanner.scan(&input[used..]) {
                Ok(Some(length)) => &input[used..used + length],
                Ok(None) => break,
                Err(_) => {
                    self.break_link(l, "sent a reply that is not RESP");
                    break;
                }
            };
            used += frame.len();
            if link.used_for != Use::Shared && !link.skipping && Frame(frame).is_push() {
                self.take_push(l, Frame(frame));
                continue;
            }
            let Some(pending) = link.pending.pop_front() else {
                self.break_link(l, "sent a reply to no request");
                break;
            };
            link.answered += 1;
            let frame =
                if take(&mut link.skipping) { b"-ERR the reply is too large\r\n" } else { frame };
            let backend = link.backend;
            if pending.needs_quorum || pending.recipient == Recipient::Quorum {
                self.take_quorum_reply(l, pending, Frame(frame));
            } else if pending.recipient == Recipient::Nobody
                && link.used_for == Use::Tracker
                && Frame(frame).is_error()
            {
                self.break_link(l, "refused CLIENT TRACKING");
            } else {
                self.deliver(backend, pending, frame);
            }
        }
        used
    }

    #[inline]
    pub(super) fn deliver(&mut self, backend: usize, pending: Pending, frame: &[u8]) {
        let c = pending.client as usize;
        match pending.recipient {
            Recipient::Client | Recipient::ClientAndCopy | Recipient::Publisher => {
                self.backends[backend].tally.count(
                    pending.command,
                    self.now - pending.sent_at,
                    Frame(frame).is_error(),
                );
                if pending.recipient != Recipient::Publisher {
                    self.tally.count_bytes(pending.slot, frame.len());
                }
                if pending.recipient == Recipient::ClientAndCopy {
                    self.fill_copy(c, pending.number, Frame(frame));
                }
                self.fill_reply(c, pending.number, frame);
            }
            Recipient::Subscriber => {
                self.tally.own.count(
                    pending.command,
                    self.now - pending.sent_at,
                    Frame(frame).is_error(),
                );
                self.confirm_now(c, pending.number, Frame(frame));
            }
            Recipient::Task => {
                let bytes = self.share(frame).unwrap_or_else(|| Bytes::copy_from_slice(frame));
                self.answer(c, pending.number, Reply(bytes));
            }
            Recipient::TaskIfError => self.note_cause(c, pending.number, Frame(frame)),
            Recipient::Copy => self.arm_copy(pending.number, pending.sent_at, Frame(frame)),
            Recipient::Quorum | Recipient::Nobody => {}
        }
    }

    fn take_push(&mut self, l: usize, push: Frame<'_>) {
        match self.links[l].used_for {
            Use::Subscriber(c) => self.take_message(self.links[l].backend, Some(c), push),
            Use::Feed => self.take_message(self.links[l].backend, None, push),
            Use::Tracker => match push.element(1) {
                Some(keys) if !keys.is_null() => keys
                    .elements()
                    .filter_map(Frame::bytes)
                    .for_each(|key| self.tracked_keys_changed(Some(key))),
                _ => self.tracked_keys_changed(None),
            },
            _ => {}
        }
    }

    /// `None` stands for any key.
    pub(super) fn tracked_keys_changed(&mut self, key: Option<&[u8]>) {
        self.copies.drop_key(key);
        self.wake_waiters(key);
    }

    /// The client that is owed the reply now arriving.
    fn recipient(&self, l: usize) -> Option<usize> {
        let first = self.links[l].pending.front()?;
        let c = first.client as usize;
        match first.recipient {
            Recipient::Client | Recipient::ClientAndCopy => Some(c),
            Recipient::Task => self
                .clients
                .get(c)?
                .task
                .as_ref()
                .filter(|task| task.holds(first.number))
                .map(|_| c),
            _ => None,
        }
    }

    /// Counts a long reply against its client while it arrives, and skips it if the client is gone.
    fn charge(&mut self, l: usize, just_read: usize) {
        let Some(c) = self.recipient(l).filter(|_| self.links[l].scanner.needed() >= LARGE_BYTES)
        else {
            return;
        };
        let (link, Client { replies, task, .. }) = (&mut self.links[l], &mut self.clients[c]);
        if link.input.is_empty() {
            return;
        }
        // What a blocking pop has taken is needed, to be put back.
        if replies.is_abandoned() && task.as_ref().is_none_or(|task| task.blocked == Blocked::No) {
            let skipped = link.scanner.skip();
            if skipped > 0 {
                (link.input, link.skipping) = (link.input[skipped..].into(), true);
            }
            return;
        }
        let missing = link.scanner.needed() - link.input.len();
        if missing > LARGE_BYTES {
            link.input.reserve(missing.min(link.value_bytes));
        }
        link.charged_bytes = link.input.len();
        replies.incoming_bytes += link.charged_bytes;
        replies.note_value(missing + just_read);
        self.limit_unread(c);
    }

    pub(super) fn uncharge(&mut self, l: usize) {
        let charged = take(&mut self.links[l].charged_bytes);
        if let Some(c) = self.recipient(l) {
            let incoming = &mut self.clients[c].replies.incoming_bytes;
            *incoming = incoming.saturating_sub(charged);
        }
    }
}

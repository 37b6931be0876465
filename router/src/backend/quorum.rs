//! The write quorum: each batch of writes on a connection is followed by one `WAIT`, and their
//! replies are kept back until it answers.

use bytes::Bytes;
use slotwise_resp::{Frame, command};

use super::{Pending, Recipient};
use crate::{
    task::error_frame,
    worker::{Micros, SECOND, Worker},
};

/// `WAIT` stalls the reads behind it too. So after a failure it is cut short, for a while.
const SHORT_TIMEOUT_MS: u32 = 50;
const SHORT_FOR: Micros = 10 * SECOND;

#[derive(Default)]
pub struct Quorum {
    /// A write has been queued since the last `WAIT`.
    pub due: bool,
    pub unconfirmed: Vec<(Pending, Bytes)>,
    /// A `CLIENT UNBLOCK` that was meant for the write may end its `WAIT` instead.
    pub may_be_cut_short: bool,
    short_until: Micros,
}

impl Worker {
    #[inline]
    pub fn needs_quorum(&self) -> bool {
        self.view.map.policy.write_quorum > 1
    }

    pub(super) fn ask_for_quorum(&mut self, l: usize) {
        let (policy, quorum) = (&self.view.map.policy, &mut self.links[l].quorum);
        quorum.due = false;
        let replicas = policy.write_quorum.saturating_sub(1);
        let longest_ms = if self.now < quorum.short_until { SHORT_TIMEOUT_MS } else { u32::MAX };
        let timeout_ms = policy.write_quorum_timeout_ms.clamp(1, longest_ms);
        let pending =
            Pending { recipient: Recipient::Quorum, number: replicas.into(), ..Pending::NOBODY };
        self.send(l, &command!["WAIT", replicas.to_string(), timeout_ms.to_string()], pending);
    }

    pub(super) fn take_quorum_reply(&mut self, l: usize, pending: Pending, reply: Frame<'_>) {
        let link = &mut self.links[l];
        let backend = link.backend;
        if pending.recipient != Recipient::Quorum {
            // A null for a task is an aborted transaction or an empty pop: nothing was written.
            if reply.is_error() || (pending.recipient == Recipient::Task && reply.is_null()) {
                return self.deliver(backend, pending, reply.0);
            }
            return link.quorum.unconfirmed.push((pending, Bytes::copy_from_slice(reply.0)));
        }
        let (have, wanted) = (reply.integer().unwrap_or(0).unsigned_abs() + 1, pending.number + 1);
        let cut_short = std::mem::take(&mut link.quorum.may_be_cut_short);
        if have < wanted && cut_short && !link.quorum.unconfirmed.is_empty() {
            return self.ask_for_quorum(l);
        }
        let writes = std::mem::take(&mut link.quorum.unconfirmed);
        if have >= wanted {
            link.quorum.short_until = 0;
            return writes
                .into_iter()
                .for_each(|(write, reply)| self.deliver(backend, write, &reply));
        }
        if link.quorum.short_until <= self.now {
            link.quorum.short_until = self.now + SHORT_FOR;
        }
        let title = self.backends[backend].title();
        let error = error_frame(&format!(
            "NOREPLICAS only {have} of {wanted} copies on {title} confirmed the \
                 write in time; the write may have happened"
        ));
        writes.into_iter().for_each(|(write, _)| self.deliver(backend, write, &error));
    }
}

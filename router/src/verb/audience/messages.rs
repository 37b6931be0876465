//! Passes messages on to their listeners, except for the keyspace events of copies.

use slotwise_resp::{Frame, Protocol};
use smallvec::SmallVec;

use super::Kind;
use crate::worker::Worker;

const MOST_HELD_EVENTS: usize = 100_000;

/// The database and key that a keyspace event is about.
fn subject<'a>(channel: &'a [u8], message: &'a [u8]) -> Option<(u32, &'a [u8])> {
    let (rest, in_channel) = channel
        .strip_prefix(b"__keyspace@")
        .map(|rest| (rest, true))
        .or(channel.strip_prefix(b"__keyevent@").map(|rest| (rest, false)))?;
    let end = memchr::memmem::find(rest, b"__:")?;
    Some((
        std::str::from_utf8(&rest[..end]).ok()?.parse().ok()?,
        if in_channel { &rest[end + 3..] } else { message },
    ))
}

impl Worker {
    /// Passes on a push from backend `b`: to one subscriber, or from a feed to all that listen.
    pub fn take_message(&mut self, b: usize, only: Option<usize>, push: Frame<'_>) {
        let mut parts = push.elements().map(|part| part.bytes().unwrap_or_default());
        let (Some(word), Some(name), Some(third)) = (parts.next(), parts.next(), parts.next())
        else {
            return;
        };
        let Some(kind) = Kind::ALL
            .into_iter()
            .find(|kind| word.strip_prefix(kind.prefix().as_bytes()) == Some(b"message"))
        else {
            return;
        };
        let (channel, message) = parts.next().map_or((name, third), |message| (third, message));
        if let Some((db, key)) = subject(channel, message).filter(|_| kind != Kind::ShardChannel)
            && !self
                .backends
                .get(b)
                .and_then(|backend| backend.index)
                .is_some_and(|shard| self.view.shows(shard, db, key))
        {
            if self.view.held.contains(self.view.map.slot_of(db, key))
                && self.audience.held_events.len() < MOST_HELD_EVENTS
            {
                self.audience.held_events.push((b, only, push.0.to_vec()));
            }
            return;
        }
        let listeners: SmallVec<[usize; 4]> = match only {
            Some(c) => [c].into_iter().collect(),
            None => self.audience.listeners[kind as usize]
                .get(name)
                .into_iter()
                .flatten()
                .copied()
                .collect(),
        };
        let mut frame = push.0.to_vec();
        for c in listeners {
            let client = &mut self.clients[c];
            frame[0] = if client.session.protocol() == Protocol::Resp3 { b'>' } else { b'*' };
            client.replies.note_value(message.len());
            match &client.subscriptions {
                // The home shard sent it before it took the changes that are still unconfirmed.
                Some(own) if only.is_some() && !own.confirmations.is_empty() => {
                    client.replies.push_first(&frame)
                }
                _ => client.replies.push(&frame),
            }
            self.flush_soon(c);
            self.limit_unread(c);
        }
    }

    pub fn release_held_events(&mut self) {
        for (b, only, push) in std::mem::take(&mut self.audience.held_events) {
            self.take_message(b, only, Frame(&push));
        }
    }
}

//! Puts a client's replies back into the order of its commands.
//!
//! Each request reserves a numbered place. A reply for the first place goes straight to the
//! outbox; one that is early waits in a stash that all of them share, so none needs an allocation.

use std::collections::VecDeque;

use bytes::Bytes;
use slotwise_resp::Frame;
use smallvec::SmallVec;

use crate::{
    outbox::{KEPT_BYTES, LARGE_BYTES, Outbox},
    route::Merge,
};

/// The window is how many requests may be unanswered. It follows the size of the replies, so a
/// client that asks for large values and does not read them has few on their way.
const FIRST_WINDOW: u32 = 64;
const WIDEST_WINDOW: u32 = 1024;
const WINDOW_BYTES: usize = 16 << 20;

enum Place {
    Waiting,
    Stashed {
        start: usize,
        end: usize,
    },
    Large(Box<Bytes>),
    /// The next `parts` places make one reply.
    Merge {
        merge: Merge,
        parts: u16,
        keys: u32,
    },
    /// Replies from here on are dropped, or no longer are.
    Mute(bool),
}

pub struct Replies {
    places: VecDeque<Place>,
    /// The number of the first place.
    first: u64,
    waiting: u32,
    window: u32,
    stash: Vec<u8>,
    stashed_bytes: usize,
    large_bytes: usize,
    /// For the merges in `places`: which part has each key's value.
    parts_of_keys: VecDeque<u16>,
    muted: bool,
    /// Nothing will be sent any more.
    abandoned: bool,
    /// The largest value among the unread replies.
    pub largest_bytes: usize,
    /// Replies for this client that backend connections have received in part.
    pub incoming_bytes: usize,
    pub out: Outbox,
}

impl Default for Replies {
    fn default() -> Self {
        Self {
            places: VecDeque::new(),
            first: 0,
            waiting: 0,
            window: FIRST_WINDOW,
            stash: Vec::new(),
            stashed_bytes: 0,
            large_bytes: 0,
            parts_of_keys: VecDeque::new(),
            muted: false,
            abandoned: false,
            largest_bytes: 0,
            incoming_bytes: 0,
            out: Outbox::default(),
        }
    }
}

impl Replies {
    #[inline]
    pub fn waiting(&self) -> u32 {
        self.waiting
    }

    #[inline]
    pub fn window(&self) -> u32 {
        self.window
    }

    #[inline]
    pub fn unread_bytes(&self) -> usize {
        self.out.len() + self.stashed_bytes + self.large_bytes + self.incoming_bytes
    }

    /// Replies that are complete but stuck behind an unanswered request.
    #[inline]
    pub fn early(&self) -> usize {
        self.places.len() - self.waiting as usize
    }

    /// Whether every place before `number` has been answered.
    #[inline]
    pub fn has_passed(&self, number: u64) -> bool {
        self.first >= number
    }

    pub fn next_place(&self) -> u64 {
        self.first + self.places.len() as u64
    }

    /// One value may be larger than the limit on unread replies.
    pub fn note_value(&mut self, bytes: usize) {
        self.largest_bytes = self.largest_bytes.max(bytes);
    }

    pub fn is_abandoned(&self) -> bool {
        self.abandoned
    }

    #[inline]
    pub fn reserve(&mut self) -> u64 {
        self.waiting += 1;
        self.places.push_back(Place::Waiting);
        self.first + self.places.len() as u64 - 1
    }

    /// The next `parts` reservations are merged into one reply.
    pub fn reserve_merge(&mut self, merge: Merge, parts: usize, parts_of_keys: &[u16]) {
        let keys = if merge == Merge::Values { parts_of_keys } else { &[] };
        self.parts_of_keys.extend(keys);
        self.places.push_back(Place::Merge { merge, parts: parts as u16, keys: keys.len() as u32 });
    }

    pub fn push(&mut self, frame: &[u8]) {
        let number = self.reserve();
        self.place(number, frame, None);
    }

    /// Sends `frame` ahead of every reply that is still awaited.
    pub fn push_first(&mut self, frame: &[u8]) {
        if !self.muted && !self.abandoned {
            self.out.put(frame);
        }
    }

    pub fn push_owned(&mut self, frame: Vec<u8>) {
        let (number, frame) = (self.reserve(), Bytes::from(frame));
        self.place(number, &frame, (frame.len() >= LARGE_BYTES).then(|| frame.clone()));
    }

    pub fn mute(&mut self, muted: bool) {
        self.places.push_back(Place::Mute(muted));
        self.release();
    }

    /// Whether a reply pushed now would be dropped.
    pub fn is_muted(&self) -> bool {
        let last = self
            .places
            .iter()
            .rev()
            .find_map(|place| if let Place::Mute(muted) = place { Some(*muted) } else { None });
        last.unwrap_or(self.muted)
    }

    pub fn abandon(&mut self) {
        self.abandoned = true;
        self.out = Outbox::default();
    }

    #[inline]
    pub fn fill(&mut self, number: u64, frame: &[u8], shared: Option<Bytes>) {
        self.window = if frame.len() * (self.window as usize) < WINDOW_BYTES {
            WIDEST_WINDOW.min(self.window + 1)
        } else {
            (WINDOW_BYTES / frame.len()).max(2) as u32
        };
        self.place(number, frame, shared);
    }

    #[inline]
    fn place(&mut self, number: u64, frame: &[u8], shared: Option<Bytes>) {
        self.waiting -= 1;
        let frame = if self.abandoned { &[] } else { frame };
        let place = match shared.filter(|_| !self.abandoned) {
            None if number == self.first => {
                if !self.muted {
                    self.out.put(frame);
                }
                self.places.pop_front();
                self.first += 1;
                return self.release();
            }
            None => {
                let start = self.stash.len();
                self.stash.extend_from_slice(frame);
                self.stashed_bytes += frame.len();
                Place::Stashed { start, end: self.stash.len() }
            }
            Some(bytes) => {
                self.large_bytes += bytes.len();
                Place::Large(Box::new(bytes))
            }
        };
        self.places[(number - self.first) as usize] = place;
        self.release();
    }

    /// Moves the replies at the front that are complete to the outbox.
    #[inline]
    fn release(&mut self) {
        if matches!(self.places.front(), None | Some(Place::Waiting)) {
            return;
        }
        loop {
            let sends = !self.muted && !self.abandoned;
            let places = match self.places.front() {
                None | Some(Place::Waiting) => break,
                Some(&Place::Stashed { start, end }) if sends => {
                    self.out.put(&self.stash[start..end]);
                    1
                }
                Some(Place::Large(bytes)) if sends => {
                    self.out.put_shared(Bytes::clone(bytes));
                    1
                }
                Some(&Place::Merge { merge, parts, keys }) => {
                    if !self.merge(merge, parts.into(), keys as usize, sends) {
                        break;
                    }
                    1 + usize::from(parts)
                }
                Some(&Place::Mute(muted)) => {
                    self.muted = muted;
                    1
                }
                Some(_) => 1,
            };
            (0..places).for_each(|_| self.pop());
        }
        self.tidy_stash();
    }

    /// Returns false if a part is still missing.
    fn merge(&mut self, merge: Merge, parts: usize, keys: usize, sends: bool) -> bool {
        let mut frames = SmallVec::<[Frame<'_>; 16]>::new();
        for place in self.places.iter().skip(1).take(parts) {
            frames.push(Frame(match place {
                Place::Stashed { start, end } => &self.stash[*start..*end],
                Place::Large(bytes) => bytes,
                _ => return false,
            }));
        }
        let order = self.parts_of_keys.drain(..keys);
        if sends {
            self.out.put(&[]);
            merge.apply(&frames, order, &mut self.out.tail);
        }
        true
    }

    #[inline]
    fn pop(&mut self) {
        match self.places.pop_front() {
            Some(Place::Stashed { start, end }) => self.stashed_bytes -= end - start,
            Some(Place::Large(bytes)) => self.large_bytes -= bytes.len(),
            _ => {}
        }
        self.first += 1;
    }

    fn tidy_stash(&mut self) {
        if self.places.is_empty() {
            self.stash.clear();
            if self.stash.capacity() > KEPT_BYTES {
                self.stash = Vec::new();
            }
        } else if self.stash.len() > KEPT_BYTES.max(self.stashed_bytes * 4) {
            let mut compact = Vec::with_capacity(KEPT_BYTES);
            for place in &mut self.places {
                if let Place::Stashed { start, end } = place {
                    compact.extend_from_slice(&self.stash[*start..*end]);
                    (*start, *end) = (compact.len() - (*end - *start), compact.len());
                }
            }
            self.stash = compact;
        }
    }

    /// Frees the buffers of a client that is owed nothing.
    pub fn shrink(&mut self) {
        if self.places.is_empty() && self.out.is_empty() {
            *self = Self {
                first: self.first,
                muted: self.muted,
                abandoned: self.abandoned,
                ..Self::default()
            };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn replies_leave_in_order_however_they_arrive() {
        for seed in 0..300 {
            let mut dice = fastrand::Rng::with_seed(seed);
            let (mut replies, mut owed, mut wanted, mut muted) =
                (Replies::default(), vec![], String::new(), false);
            for step in 0..60 {
                let mut reply = format!("+{step}{}\r\n", "x".repeat(dice.usize(..3000)));
                match dice.u8(..10) {
                    0 => {
                        muted = dice.bool();
                        replies.mute(muted);
                        continue;
                    }
                    1 => replies.push(reply.as_bytes()),
                    2 => {
                        replies.reserve_merge(Merge::Values, 2, &[0, 1, 0]);
                        owed.push((replies.reserve(), "*2\r\n:1\r\n:3\r\n".to_owned()));
                        owed.push((replies.reserve(), "*1\r\n:2\r\n".to_owned()));
                        reply = "*3\r\n:1\r\n:2\r\n:3\r\n".into();
                    }
                    _ => owed.push((replies.reserve(), reply.clone())),
                }
                wanted += if muted { "" } else { &reply };
                while !owed.is_empty() && (step == 59 || dice.u8(..5) < 2) {
                    let (number, reply) = owed.swap_remove(dice.usize(..owed.len()));
                    replies.fill(number, reply.as_bytes(), None);
                }
            }
            owed.into_iter()
                .for_each(|(number, reply)| replies.fill(number, reply.as_bytes(), None));
            assert!(replies.out.tail == wanted.as_bytes(), "seed {seed}");
            assert_eq!(replies.unread_bytes(), wanted.len(), "seed {seed}");
        }
    }
}

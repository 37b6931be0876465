//! Follows a source's writes through broadcast tracking, and keeps the names of the dirty keys.

use std::{
    collections::VecDeque,
    sync::{Arc, Mutex},
    time::Duration,
};

use foldhash::{HashMap, HashSet};
use slotwise_resp::{Connection, Error, Frame, command};
use slotwise_topology::{Map, Slot, SlotSet, names::is_internal};
use tokio::{
    sync::{mpsc, oneshot},
    task::AbortHandle,
    time::{interval, timeout},
};

use super::{Failure, Peer};
use crate::plane::{Plane, lock};

/// The set's entry and the allocator's header.
const BYTES_PER_NAME: usize = 48;
/// Keeps a server's idle timeout from closing the connection.
const HEARTBEAT: Duration = Duration::from_secs(1);

type NameSet = HashSet<Box<[u8]>>;

pub struct Tracker {
    dirty: Arc<Mutex<Dirty>>,
    barriers: mpsc::Sender<oneshot::Sender<()>>,
    label: String,
    timeout: Duration,
    reader: AbortHandle,
}

/// The names of one slot that may have changed. Tracking does not say in which database.
pub struct Changes {
    pub slot: Slot,
    /// A pinned database, or else every database that is not pinned.
    pub pinned: Option<u32>,
    pub names: NameSet,
}

struct Dirty {
    names: HashMap<(Slot, Option<u32>), NameSet>,
    bytes: usize,
    limit_bytes: usize,
    watched: SlotSet,
    /// Watched slots that no wave has begun, in the order of moving. Given up when memory is short.
    waiting: VecDeque<Slot>,
    pinned: Vec<(u32, Slot)>,
    broken: Option<Failure>,
}

impl Tracker {
    pub async fn start(
        plane: &Plane,
        source: &Peer,
        slots: &[Slot],
        limit_bytes: usize,
    ) -> Result<Self, Failure> {
        let connect = async {
            let mut connection =
                plane.backends.connect_for_pushes(&source.primary, "track").await?;
            connection.call(&command!["CLIENT", "TRACKING", "ON", "BCAST"]).await?;
            Ok(connection)
        };
        let connection = connect.await.map_err(|error| source.failure(error))?;
        let dirty = Arc::new(Mutex::new(Dirty::new(&plane.map(), slots, limit_bytes)));
        let (barriers, requests) = mpsc::channel(1);
        let (shared, label) = (dirty.clone(), source.label.clone());
        let reader = tokio::spawn(async move {
            let (mut requests, mut waiting) = (requests, VecDeque::new());
            if let Err(error) = read(connection, &shared, &mut requests, &mut waiting).await {
                let why =
                    format!("the connection that follows the writes of {label} broke: {error}");
                lock(&shared).broken.get_or_insert(Failure::Passing(why));
            }
        });
        let (label, timeout) = (source.label.clone(), plane.config.backend_timeout);
        Ok(Self { dirty, barriers, label, timeout, reader: reader.abort_handle() })
    }

    /// Fails if any write may have gone unseen.
    pub fn check(&self) -> Result<(), Failure> {
        lock(&self.dirty).broken.clone().map_or(Ok(()), Err)
    }

    /// The changes in `slots` since the last call, up to the last write that the source has answered.
    pub async fn take(&self, slots: &SlotSet) -> Result<Vec<Changes>, Failure> {
        let (pong, answered) = oneshot::channel();
        let barrier = async { self.barriers.send(pong).await.is_ok() && answered.await.is_ok() };
        let in_step = timeout(self.timeout, barrier).await == Ok(true);
        self.check()?;
        if !in_step {
            return Err(Failure::at(&self.label, Error::Timeout(self.timeout)));
        }
        Ok(lock(&self.dirty).take(slots))
    }

    /// Begins the next slot in order, unless it has been given up.
    pub fn begin(&self, slot: Slot) -> bool {
        lock(&self.dirty).waiting.pop_front_if(|next| *next == slot).is_some()
    }

    /// Gives up all but the first `count` slots.
    pub fn keep(&self, count: usize) {
        let mut dirty = lock(&self.dirty);
        let count = count.min(dirty.waiting.len());
        let dropped = dirty.waiting.drain(count..).collect();
        dirty.forget(&dropped);
    }

    pub fn forget(&self, slots: &SlotSet) {
        lock(&self.dirty).forget(slots);
    }

    pub fn is_crowded(&self) -> bool {
        let dirty = lock(&self.dirty);
        dirty.bytes > dirty.limit_bytes / 2
    }

    pub fn stop(&self) {
        self.reader.abort();
    }
}

impl Drop for Tracker {
    fn drop(&mut self) {
        self.stop();
    }
}

/// The server sends the names that it owes before the answer to a later `PING`.
async fn read(
    mut connection: Connection,
    dirty: &Mutex<Dirty>,
    barriers: &mut mpsc::Receiver<oneshot::Sender<()>>,
    waiting: &mut VecDeque<Option<oneshot::Sender<()>>>,
) -> Result<(), Error> {
    let mut heartbeat = interval(HEARTBEAT);
    loop {
        let waiter = tokio::select! {
            reply = connection.listen() => {
                let reply = reply?;
                if reply.frame().is_push() {
                    lock(dirty).note(reply.frame());
                } else if let Some(waiter) = waiting.pop_front().flatten() {
                    reply.frame().error().map_or(Ok(()), |text| Err(Error::Refused(text)))?;
                    let _ = waiter.send(());
                }
                continue;
            }
            Some(waiter) = barriers.recv() => Some(waiter),
            _ = heartbeat.tick(), if waiting.is_empty() => None,
        };
        waiting.push_back(waiter);
        connection.send(&command!["PING"]).await?;
    }
}

impl Dirty {
    fn new(map: &Map, slots: &[Slot], limit_bytes: usize) -> Self {
        Self {
            names: HashMap::default(),
            bytes: 0,
            limit_bytes,
            watched: slots.iter().copied().collect(),
            waiting: slots.iter().copied().collect(),
            pinned: map.pinned.iter().map(|(db, slot)| (*db, *slot)).collect(),
            broken: None,
        }
    }

    fn note(&mut self, push: Frame<'_>) {
        if self.broken.is_some() || push.element(0).and_then(Frame::text) != Some("invalidate") {
            return;
        }
        let Some(names) = push.element(1).filter(|names| !names.is_null()) else {
            self.broken = Some(Failure::Passing("a source was flushed in mid-copy".into()));
            return;
        };
        for name in names.elements().filter_map(Frame::bytes).filter(|name| !is_internal(name)) {
            self.insert(Slot::of(name), None, name);
            for at in 0..self.pinned.len() {
                let (db, slot) = self.pinned[at];
                self.insert(slot, Some(db), name);
            }
        }
        while self.bytes > self.limit_bytes && self.broken.is_none() {
            if self.waiting.is_empty() {
                let why = "keys are written faster than they can be copied; raise the throttle or \
                           the mover's memory";
                self.broken = Some(Failure::Passing(why.into()));
            }
            let dropped = self.waiting.drain(self.waiting.len() * 3 / 4..).collect();
            self.forget(&dropped);
        }
    }

    fn insert(&mut self, slot: Slot, pinned: Option<u32>, name: &[u8]) {
        if self.watched.contains(slot) {
            let names = self.names.entry((slot, pinned)).or_default();
            if !names.contains(name) {
                names.insert(name.into());
                self.bytes += name.len() + BYTES_PER_NAME;
            }
        }
    }

    fn take(&mut self, slots: &SlotSet) -> Vec<Changes> {
        let taken = self.names.extract_if(|(slot, _), _| slots.contains(*slot));
        let taken: Vec<_> =
            taken.map(|((slot, pinned), names)| Changes { slot, pinned, names }).collect();
        let names = taken.iter().flat_map(|changes| &changes.names);
        self.bytes -= names.map(|name| name.len() + BYTES_PER_NAME).sum::<usize>();
        taken
    }

    fn forget(&mut self, slots: &SlotSet) {
        self.watched -= slots;
        self.take(slots);
    }
}

#[cfg(test)]
mod tests {
    use slotwise_topology::ClusterId;

    use super::*;

    fn write(dirty: &mut Dirty, name: &str) {
        let push = format!(">2\r\n$10\r\ninvalidate\r\n*1\r\n${}\r\n{name}\r\n", name.len());
        dirty.note(Frame(push.as_bytes()));
    }

    #[test]
    fn any_name_may_be_in_a_pinned_database() {
        let mut map = Map::new(ClusterId::from_random(1), 16);
        map.pinned.insert(3, Slot::FIRST);
        let mut dirty = Dirty::new(&map, &[Slot::FIRST], 1000);
        write(&mut dirty, "foo");
        let changes = dirty.take(&SlotSet::all());
        assert_eq!(
            changes.iter().map(|c| (c.slot, c.pinned)).collect::<Vec<_>>(),
            [(Slot::FIRST, Some(3))]
        );
    }

    #[test]
    fn short_of_memory_it_gives_up_waiting_slots_before_it_breaks() {
        let slots = [Slot::of(b"a"), Slot::of(b"b")];
        let mut dirty = Dirty::new(&Map::new(ClusterId::from_random(1), 16), &slots, 1000);
        dirty.waiting.pop_front();
        (0..30).for_each(|number| write(&mut dirty, &format!("{{b}}{number}")));
        assert!(dirty.waiting.is_empty() && dirty.broken.is_none() && dirty.bytes == 0);
        (0..30).for_each(|number| write(&mut dirty, &format!("{{a}}{number}")));
        assert!(dirty.broken.is_some());
    }
}

//! One thread's event loop, and all the state that it owns.

use std::{
    cell::RefCell,
    collections::BTreeSet,
    io,
    rc::{Rc, Weak},
    sync::Arc,
    time::Duration,
};

use bytes::{Buf, Bytes, BytesMut};
use mio::{Events, Poll, Token};
use slab::Slab;
use slotwise_resp::Span;

use crate::{
    Config, ControlLink, Limits,
    backend::{Backend, Link, ShardBackends},
    copies::Copies,
    frontend::Client,
    hold::Drain,
    hub::{Hub, Mailbox},
    outbox::LARGE_BYTES,
    route::{Located, Split},
    stats::Tally,
    task,
    verb::{Audience, Waiters},
    view::View,
};

/// Microseconds since the router started, read once per turn of the loop.
pub type Micros = u64;

pub const SECOND: Micros = 1_000_000;
const TICK: Micros = 50_000;
const READ_BYTES: usize = 256 * 1024;
const MAIL: Token = Token(usize::MAX);

pub fn client_token(client: usize) -> Token {
    Token(client * 2)
}

pub fn link_token(link: usize) -> Token {
    Token(link * 2 + 1)
}

pub fn micros(duration: Duration) -> Micros {
    duration.as_micros().min(u128::from(Micros::MAX / 4)) as Micros
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    Serving,
    WindingDown,
    Stopped,
}

pub struct Worker {
    pub index: usize,
    pub hub: Arc<Hub>,
    pub limits: Limits,
    pub this: Weak<RefCell<Self>>,
    pub poll: Poll,
    pub phase: Phase,
    pub now: Micros,
    next_tick: Micros,
    /// The source of numbers that are never used twice: tickets, and serials of links and backends.
    last_serial: u64,

    pub view: Arc<View>,
    pub drain: Option<Drain>,
    pub clients: Slab<Client>,
    pub links: Slab<Link>,
    pub backends: Slab<Backend>,
    /// In the order of the view's shards.
    pub shards: Vec<ShardBackends>,

    /// Work for this turn or the next. An entry may be out of date, and is then a no-op.
    pub clients_to_read: Vec<usize>,
    pub links_to_read: Vec<usize>,
    pub tasks_to_poll: Vec<usize>,
    pub clients_to_flush: Vec<usize>,
    pub links_to_flush: Vec<usize>,
    /// Clients that wait for a new view or a backend connection.
    pub parked: Vec<usize>,
    pub timers: BTreeSet<(Micros, usize)>,

    pub audience: Audience,
    pub waiters: Waiters,
    pub copies: Copies,
    pub tally: Tally,

    /// Buffers that every request reuses.
    pub scratch: Vec<u8>,
    pub spans: Vec<Span>,
    pub located: Located,
    pub split: Split,
    /// The buffer being scanned, if a large frame can be cut from it without copying.
    source: Option<Bytes>,
}

pub fn start_all(config: Config, link: Arc<dyn ControlLink>) -> io::Result<Arc<Hub>> {
    let polls = (0..config.workers.max(1)).map(|_| Poll::new()).collect::<io::Result<Vec<_>>>()?;
    let mailboxes =
        polls.iter().map(|poll| mio::Waker::new(poll.registry(), MAIL).map(Mailbox::new));
    let hub = Arc::new(Hub::new(config, link, mailboxes.collect::<io::Result<_>>()?));
    for (index, poll) in polls.into_iter().enumerate() {
        let (hub, view) = (hub.clone(), hub.current_view());
        std::thread::Builder::new().name(format!("worker-{index}")).spawn(move || {
            run(&Rc::new_cyclic(|this| {
                RefCell::new(Worker::new(index, hub, view, poll, this.clone()))
            }));
        })?;
    }
    Ok(hub)
}

fn run(worker: &RefCell<Worker>) {
    let mut events = Events::with_capacity(1024);
    while worker.borrow().phase != Phase::Stopped {
        worker.borrow_mut().take_input(&mut events);
        task::poll_woken(worker);
        worker.borrow_mut().give_output();
    }
}

impl Worker {
    fn new(
        index: usize,
        hub: Arc<Hub>,
        view: Arc<View>,
        poll: Poll,
        this: Weak<RefCell<Self>>,
    ) -> Self {
        Self {
            index,
            limits: hub.config.limits,
            hub,
            this,
            poll,
            phase: Phase::Serving,
            now: 0,
            next_tick: 0,
            last_serial: 0,
            view,
            drain: None,
            clients: Slab::new(),
            links: Slab::new(),
            backends: Slab::new(),
            shards: Vec::new(),
            clients_to_read: Vec::new(),
            links_to_read: Vec::new(),
            tasks_to_poll: Vec::new(),
            clients_to_flush: Vec::new(),
            links_to_flush: Vec::new(),
            parked: Vec::new(),
            timers: BTreeSet::new(),
            audience: Audience::default(),
            waiters: Waiters::default(),
            copies: Copies::default(),
            tally: Tally::default(),
            scratch: vec![0; READ_BYTES],
            spans: Vec::new(),
            located: Located::default(),
            split: Split::default(),
            source: None,
        }
    }

    fn take_input(&mut self, events: &mut Events) {
        let timeout = self.time_to_sleep();
        let polled = self.poll.poll(events, Some(timeout));
        self.now = micros(self.hub.started.elapsed());
        if polled.is_err() {
            // Interrupted, as after a freeze. Replies must be read before anything times out.
            return;
        }
        let mut mail = false;
        for event in events.iter() {
            match event.token() {
                MAIL => mail = true,
                Token(token) if token % 2 == 0 => self.note_client_event(token / 2, event),
                Token(token) => self.note_link_event(token / 2, event),
            }
        }
        // Backends first: a connection that has died is then not given more requests.
        self.each(|worker| &mut worker.links_to_read, Self::read_link);
        if mail {
            self.hub.workers[self.index].take().into_iter().for_each(|mail| mail(self));
        }
        self.keep_time();
        self.each(|worker| &mut worker.clients_to_read, Self::read_client);
    }

    fn give_output(&mut self) {
        self.each(|worker| &mut worker.links_to_flush, Self::flush_link);
        self.each(|worker| &mut worker.clients_to_flush, Self::flush_client);
        if self.drain.is_some() {
            self.acknowledge_if_drained();
        }
    }

    /// Runs `work` on what is in a list now. What it adds waits for the next turn.
    #[inline]
    fn each(
        &mut self,
        list: impl Fn(&mut Self) -> &mut Vec<usize>,
        work: impl Fn(&mut Self, usize),
    ) {
        let count = list(self).len();
        for at in 0..count {
            let item = list(self)[at];
            work(self, item);
        }
        list(self).drain(..count);
    }

    fn time_to_sleep(&self) -> Duration {
        let lists = [
            &self.clients_to_read,
            &self.links_to_read,
            &self.tasks_to_poll,
            &self.clients_to_flush,
            &self.links_to_flush,
        ];
        if lists.iter().any(|list| !list.is_empty()) {
            return Duration::ZERO;
        }
        let until = self.timers.first().map_or(self.next_tick, |timer| timer.0.min(self.next_tick));
        Duration::from_micros(until.saturating_sub(self.now))
    }

    fn keep_time(&mut self) {
        while let Some(&(_, client)) = self.timers.first().filter(|timer| timer.0 <= self.now) {
            self.timers.pop_first();
            self.wake(client);
        }
        if self.now < self.next_tick {
            return;
        }
        let new_second = (self.now + TICK) / SECOND != self.next_tick / SECOND;
        self.next_tick = self.now + TICK;
        self.tend_backends();
        self.await_subscribers();
        self.wake_parked();
        self.publish_tally();
        if new_second {
            self.tend_clients();
            self.choose_copies();
        }
    }

    pub fn serial(&mut self) -> u64 {
        self.last_serial += 1;
        self.last_serial
    }

    /// Runs `scan` on a connection's buffered input, and returns what it did not use.
    pub fn scan_buffered(
        &mut self,
        mut input: BytesMut,
        scan: impl FnOnce(&mut Self, &[u8]) -> usize,
    ) -> BytesMut {
        if input.len() < LARGE_BYTES {
            let used = scan(self, &input);
            input.advance(used);
        } else {
            let mut whole = input.freeze();
            self.source = Some(whole.clone());
            let used = scan(self, &whole);
            self.source = None;
            whole.advance(used);
            input = whole.into();
        }
        if input.is_empty() { BytesMut::new() } else { input }
    }

    /// `frame` without a copy, if it is large and is most of the buffer being scanned.
    #[inline]
    pub fn share(&self, frame: &[u8]) -> Option<Bytes> {
        let source = self
            .source
            .as_ref()
            .filter(|source| frame.len() >= LARGE_BYTES.max(source.len() / 2))?;
        source.as_ptr_range().contains(&frame.as_ptr()).then(|| source.slice_ref(frame))
    }

    pub fn wind_down(&mut self) {
        self.phase = Phase::WindingDown;
        let clients: Vec<usize> = self.clients.iter().map(|(client, _)| client).collect();
        clients.into_iter().for_each(|client| self.dismiss(client));
    }

    pub fn stop(&mut self) {
        self.phase = Phase::Stopped;
    }
}

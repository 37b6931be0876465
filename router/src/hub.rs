//! What the workers and the control tasks share. None of it is on a plain request's path.

use std::{
    sync::{
        Arc, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicBool, AtomicU64, AtomicUsize},
    },
    time::Instant,
};

use slotwise_topology::{Epoch, RouterId, link::Ack};
use tokio::sync::{Notify, watch};

use crate::{
    Config, ControlLink,
    scripts::Scripts,
    stats::Totals,
    view::{Knowledge, View},
    worker::Worker,
};

/// Something for a worker to do on its own thread.
pub type Mail = Box<dyn FnOnce(&mut Worker) + Send>;

/// Its length is bounded by its senders: one piece per connection, dial or view.
pub struct Mailbox {
    mail: Mutex<Vec<Mail>>,
    waker: mio::Waker,
    /// Clients that this worker has, or has been sent.
    pub clients: AtomicUsize,
    /// Those of them that are in a blocking command.
    pub blocked: AtomicUsize,
}

pub struct Hub {
    pub config: Config,
    pub id: RouterId,
    pub started: Instant,
    pub runtime: tokio::runtime::Handle,
    pub link: Arc<dyn ControlLink>,
    pub workers: Vec<Mailbox>,
    knowledge: Mutex<Knowledge>,
    pub view: watch::Sender<Arc<View>>,
    /// One for each worker, and a last one for the task that opens the cluster ports.
    acks: Mutex<Vec<Ack>>,
    /// What all workers have acknowledged.
    pub ack: watch::Sender<Ack>,
    pub scripts: Scripts,
    pub totals: Mutex<Totals>,
    /// Wakes the task that reads the backends' command table.
    pub unknown_command: Notify,
    pub next_client_id: AtomicU64,
    pub ready: AtomicBool,
}

/// A panic ends the process, so a poisoned lock can only be met on the way down.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Mailbox {
    pub fn new(waker: mio::Waker) -> Self {
        Self {
            mail: Mutex::default(),
            waker,
            clients: AtomicUsize::new(0),
            blocked: AtomicUsize::new(0),
        }
    }

    pub fn send(&self, mail: impl FnOnce(&mut Worker) + Send + 'static) {
        lock(&self.mail).push(Box::new(mail));
        if let Err(error) = self.waker.wake() {
            tracing::error!(%error, "cannot wake a worker");
        }
    }

    pub fn take(&self) -> Vec<Mail> {
        std::mem::take(&mut lock(&self.mail))
    }
}

impl Hub {
    pub fn new(config: Config, link: Arc<dyn ControlLink>, workers: Vec<Mailbox>) -> Self {
        let mut knowledge = Knowledge::default();
        Self {
            config,
            id: RouterId::from_random(fastrand::u64(..)),
            started: Instant::now(),
            runtime: tokio::runtime::Handle::current(),
            link,
            view: watch::Sender::new(Arc::new(knowledge.next_view())),
            knowledge: Mutex::new(knowledge),
            acks: Mutex::new(vec![Ack::default(); workers.len() + 1]),
            workers,
            ack: watch::Sender::default(),
            scripts: Scripts::default(),
            totals: Mutex::default(),
            unknown_command: Notify::new(),
            next_client_id: AtomicU64::new(1),
            ready: AtomicBool::new(false),
        }
    }

    /// Never older than a worker's: the lock waits for a view that is being handed out.
    pub fn current_view(&self) -> Arc<View> {
        let _publishing = lock(&self.knowledge);
        self.view.borrow().clone()
    }

    /// The control plane's latest map, as it sent it.
    pub fn map(&self) -> Option<Arc<slotwise_topology::Map>> {
        lock(&self.knowledge).map.clone()
    }

    /// Publishes a new view if `change` returns true. Workers get it before any mail that is sent
    /// after this returns, which is how a new connection's record is obeyed before its first use.
    pub fn learn(&self, change: impl FnOnce(&mut Knowledge) -> bool) {
        let mut knowledge = lock(&self.knowledge);
        if change(&mut knowledge) {
            let view = Arc::new(knowledge.next_view());
            for worker in &self.workers {
                let view = view.clone();
                worker.send(move |worker| worker.adopt(view));
            }
            self.view.send_replace(view);
        }
    }

    pub fn acknowledge(&self, worker: usize, ack: Ack) {
        let mut acks = lock(&self.acks);
        acks[worker] = ack;
        let all = Ack {
            epoch: acks.iter().map(|ack| ack.epoch).min().unwrap_or_default(),
            hears_events: acks.iter().any(|ack| ack.hears_events),
        };
        self.ack.send_if_modified(|last| std::mem::replace(last, all) != all);
    }

    /// Every cluster port of the map of `epoch` has had its chance to open.
    pub fn acknowledge_ports(&self, epoch: Epoch) {
        self.acknowledge(self.workers.len(), Ack { epoch, hears_events: false });
    }

    pub fn connections(&self) -> usize {
        self.workers
            .iter()
            .map(|worker| worker.clients.load(std::sync::atomic::Ordering::Relaxed))
            .sum()
    }
}

//! Commands that take several steps run as futures on their worker's thread.
//!
//! A client has at most one task. It starts after the client's earlier requests are answered, and
//! the client's later commands wait for it. A task is never cancelled: it sees that its client has
//! left and ends by itself, so it always gives back what it has borrowed.

mod ask;
mod cx;

use std::{
    cell::RefCell,
    pin::Pin,
    sync::atomic::Ordering,
    task::{Context, Poll, Waker},
};

pub use ask::{ABORTED_BY, Ticket, check, results};
pub use cx::Cx;
use foldhash::HashMap;
use slotwise_resp::{Args, Frame, Reply, Span, encode};

use crate::{
    command::Command,
    frontend::Stall,
    route::Claim,
    worker::{Micros, Worker},
};

/// A task's reply, or the text of its error.
pub type Outcome = Result<Vec<u8>, String>;

pub struct Task {
    /// `None` while it is being polled.
    future: Option<Pin<Box<dyn Future<Output = Outcome>>>>,
    pub to_poll: bool,
    pub command: Option<&'static Command>,
    started_at: Micros,
    timer: Option<Micros>,
    /// Answers with an older ticket were meant for an earlier task.
    first_ticket: u64,
    answers: HashMap<u64, Reply>,
    /// Why a backend refused to queue a command of the transaction with this ticket.
    causes: HashMap<u64, String>,
    /// What it has been admitted to. A hold on any of that waits for it.
    pub claim: Option<Claim>,

    pub blocked: Blocked,
    /// It is in the queues of its keys.
    pub is_waiter: bool,
    /// A key that it waits for has changed.
    pub signalled: bool,
}

impl Task {
    pub fn holds(&self, ticket: u64) -> bool {
        ticket > self.first_ticket
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Blocked {
    No,
    Yes,
    /// By `CLIENT UNBLOCK`.
    Released {
        with_error: bool,
    },
}

/// A command that outlives its client's input buffer.
pub struct OwnedArgs {
    frame: Vec<u8>,
    spans: Vec<Span>,
}

impl OwnedArgs {
    pub fn new(args: Args<'_>) -> Self {
        Self { frame: args.frame().to_vec(), spans: args.spans().to_vec() }
    }

    pub fn args(&self) -> Args<'_> {
        Args::new(&self.frame, &self.spans)
    }
}

pub fn error_frame(error: &str) -> Vec<u8> {
    let mut frame = Vec::new();
    encode::error(&mut frame, error);
    frame
}

pub fn poll_woken(worker: &RefCell<Worker>) {
    let woken = std::mem::take(&mut worker.borrow_mut().tasks_to_poll);
    for c in woken {
        let Some(mut future) = worker.borrow_mut().take_future(c) else { continue };
        match future.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(outcome) => worker.borrow_mut().finish_task(c, outcome),
            Poll::Pending => worker.borrow_mut().task(c).future = Some(future),
        }
    }
}

impl Worker {
    /// The caller has made sure, with [`Self::drain_first`], that the client is owed nothing.
    pub fn spawn<F>(&mut self, c: usize, claim: Option<Claim>, start: impl FnOnce(Cx) -> F)
    where
        F: Future<Output = Outcome> + 'static,
    {
        let future = Box::pin(start(Cx { worker: self.this.clone(), client: c }));
        let first_ticket = self.serial();
        let client = &mut self.clients[c];
        client.stall = Stall::Task;
        client.task = Some(Box::new(Task {
            future: Some(future),
            to_poll: false,
            command: client.session.last_command,
            started_at: self.now,
            timer: None,
            first_ticket,
            answers: HashMap::default(),
            causes: HashMap::default(),
            signalled: false,
            claim,
            is_waiter: false,
            blocked: Blocked::No,
        }));
        self.wake(c);
    }

    /// Only for a client's own task, or for one that has just been spawned.
    pub fn task(&mut self, c: usize) -> &mut Task {
        self.clients[c].task.as_mut().expect("a task stays with its client until it has finished")
    }

    /// Marks the client's new task as one that waits on purpose.
    pub fn mark_blocked(&mut self, c: usize) {
        self.task(c).blocked = Blocked::Yes;
        self.hub.workers[self.index].blocked.fetch_add(1, Ordering::Relaxed);
    }

    fn take_future(&mut self, c: usize) -> Option<Pin<Box<dyn Future<Output = Outcome>>>> {
        let task = self.clients.get_mut(c)?.task.as_mut()?;
        task.to_poll = false;
        task.future.take()
    }

    fn finish_task(&mut self, c: usize, outcome: Outcome) {
        self.set_timer(c, None);
        self.release_claim(c);
        let client = &mut self.clients[c];
        let Some(task) = client.task.take() else { return };
        let reply = outcome.unwrap_or_else(|error| error_frame(&error));
        // Time spent blocking on purpose is not latency.
        let latency = if task.blocked == Blocked::No { self.now - task.started_at } else { 0 };
        self.hub.workers[self.index]
            .blocked
            .fetch_sub(usize::from(task.blocked != Blocked::No), Ordering::Relaxed);
        self.tally.own.count(
            task.command.map_or(0, |command| command.id),
            latency,
            Frame(&reply).is_error(),
        );
        client.replies.note_value(reply.len());
        client.replies.push_owned(reply);
        self.flush_soon(c);
        self.wake(c);
    }

    fn set_timer(&mut self, c: usize, at: Option<Micros>) {
        if let Some(old) = std::mem::replace(&mut self.task(c).timer, at) {
            self.timers.remove(&(old, c));
        }
        self.timers.extend(at.map(|at| (at, c)));
    }
}

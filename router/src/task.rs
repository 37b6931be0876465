//! Commands that take several steps run as futures on their worker's thread.
//!
//! A client has at most one task. It starts after the client's earlier requests are answered, and
//! the client's later commands wait for it. A task is never cancelled: it sees that its client has
//! left and ends by itself, so it always gives back what it has borrowed.

use std::{
    cell::RefCell,
    future::poll_fn,
    pin::Pin,
    rc::Weak,
    sync::atomic::Ordering,
    task::{Context, Poll, Waker},
};

use foldhash::HashMap;
use slotwise_resp::{Args, Frame, Reply, Span, encode};

use crate::{
    backend::{LinkRef, Pending, Recipient},
    command::{Command, Effect},
    frontend::Stall,
    route::{Claim, Stop},
    worker::{Micros, Worker, micros},
};

pub const ABORTED_BY: &str = "EXECABORT Transaction discarded because of: ";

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

/// Stands for an answer that is on its way.
#[derive(Clone, Copy)]
pub struct Ticket(pub u64);

/// A task's way to its worker.
#[derive(Clone)]
pub struct Cx {
    worker: Weak<RefCell<Worker>>,
    pub client: usize,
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

    /// Sends commands for the client's task. `replies` is how many they have; the ticket is for
    /// the last one, and the others are dropped.
    pub fn ask(
        &mut self,
        c: usize,
        link: &Result<LinkRef, String>,
        commands: &[u8],
        replies: usize,
        effect: Effect,
    ) -> Ticket {
        let ticket = Ticket(self.serial());
        match self.usable(link) {
            Ok(l) => {
                self.write(l, commands);
                let pending = Pending { client: c as u32, number: ticket.0, ..Pending::NOBODY };
                (1..replies).for_each(|_| {
                    self.expect(l, Pending { recipient: Recipient::TaskIfError, ..pending })
                });
                let needs_quorum = effect == Effect::Write && self.needs_quorum();
                if effect == Effect::Write {
                    self.note_write(c, self.backends[self.links[l].backend].index);
                }
                self.expect(l, Pending { recipient: Recipient::Task, needs_quorum, ..pending });
            }
            Err(error) => self.answer(c, ticket.0, Reply(error_frame(&error).into())),
        }
        ticket
    }

    pub fn usable(&self, link: &Result<LinkRef, String>) -> Result<usize, String> {
        self.resolve(link.clone()?).ok_or_else(|| {
            "ERR the connection to a shard was lost; the command was not sent".into()
        })
    }

    fn holder(&mut self, c: usize, ticket: u64) -> Option<&mut Box<Task>> {
        self.clients.get_mut(c)?.task.as_mut().filter(|task| task.holds(ticket))
    }

    pub fn answer(&mut self, c: usize, ticket: u64, mut reply: Reply) {
        let Some(task) = self.holder(c, ticket) else { return };
        if let Some(cause) =
            task.causes.remove(&ticket).filter(|_| reply.0.starts_with(b"-EXECABORT"))
        {
            reply = Reply(error_frame(&format!("{ABORTED_BY}{cause}")).into());
        }
        task.answers.insert(ticket, reply);
        self.wake(c);
    }

    pub fn note_cause(&mut self, c: usize, ticket: u64, reply: Frame<'_>) {
        if let Some(error) = reply.error()
            && let Some(task) = self.holder(c, ticket)
        {
            task.causes.entry(ticket).or_insert(error);
        }
    }

    /// Like [`Self::ask`], with the commands inside `MULTI` and `EXEC`.
    pub fn ask_atomically(
        &mut self,
        c: usize,
        link: &Result<LinkRef, String>,
        commands: &[u8],
        count: usize,
        effect: Effect,
    ) -> Ticket {
        self.ask(
            c,
            link,
            &[b"*1\r\n$5\r\nMULTI\r\n", commands, b"*1\r\n$4\r\nEXEC\r\n"].concat(),
            count + 2,
            effect,
        )
    }

    pub fn take_answer(&mut self, c: usize, ticket: Ticket) -> Option<Reply> {
        self.task(c).answers.remove(&ticket.0)
    }
}

impl Cx {
    pub fn with<T>(&self, work: impl FnOnce(&mut Worker, usize) -> T) -> T {
        let worker = self.worker.upgrade().expect("only its worker polls a task");
        work(&mut worker.borrow_mut(), self.client)
    }

    /// Waits until `ready` gives a value, or gives `None` at the deadline.
    pub async fn until<T>(
        &self,
        deadline: Option<Micros>,
        mut ready: impl FnMut(&mut Worker, usize) -> Option<T>,
    ) -> Option<T> {
        poll_fn(|_| {
            self.with(|worker, c| match ready(worker, c) {
                None if deadline.is_none_or(|at| worker.now < at) => {
                    worker.set_timer(c, deadline);
                    Poll::Pending
                }
                value => Poll::Ready(value),
            })
        })
        .await
    }

    /// Every ticket is answered in the end, with an error if its connection fails or times out.
    pub async fn reply(&self, ticket: Ticket) -> Reply {
        poll_fn(|_| {
            self.with(|worker, c| worker.take_answer(c, ticket)).map_or(Poll::Pending, Poll::Ready)
        })
        .await
    }

    pub async fn replies(&self, tickets: impl IntoIterator<Item = Ticket>) -> Vec<Reply> {
        let mut replies = Vec::new();
        for ticket in tickets {
            replies.push(self.reply(ticket).await);
        }
        replies
    }

    /// Tries `attempt` until nothing is in its way, for as long as a parked command would wait.
    pub async fn persist<T>(
        &self,
        mut attempt: impl FnMut(&mut Worker, usize) -> Result<T, Stop>,
    ) -> Result<T, String> {
        let since = self.with(|worker, _| worker.now);
        poll_fn(|_| {
            self.with(|worker, c| match attempt(worker, c) {
                Ok(value) => Poll::Ready(Ok(value)),
                Err(Stop::Error(error)) => Poll::Ready(Err(error)),
                Err(Stop::Wait(obstacle))
                    if worker.now - since >= micros(obstacle.patience(&worker.hub.config)) =>
                {
                    Poll::Ready(Err(
                        obstacle.timed_out(&worker.view, obstacle.patience(&worker.hub.config))
                    ))
                }
                Err(_) => {
                    worker.park(c);
                    Poll::Pending
                }
            })
        })
        .await
    }
}

/// The text of the first error among `replies`, if any.
pub fn check(replies: &[Reply]) -> Result<(), String> {
    replies.iter().find_map(|reply| reply.frame().error()).map_or(Ok(()), Err)
}

/// The results of a transaction that the client knows nothing of, or the cause of its failure.
pub fn results(reply: &Reply) -> Result<Vec<Frame<'_>>, String> {
    match reply.frame().error() {
        Some(error) => Err(error.strip_prefix(ABORTED_BY).unwrap_or(&error).into()),
        None => Ok(reply.frame().elements().collect()),
    }
}

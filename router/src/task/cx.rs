//! The ways in which a task waits.

use std::{cell::RefCell, future::poll_fn, rc::Weak, task::Poll};

use slotwise_resp::Reply;

use super::Ticket;
use crate::{
    route::Stop,
    worker::{Micros, Worker, micros},
};

/// A task's way to its worker.
#[derive(Clone)]
pub struct Cx {
    pub(super) worker: Weak<RefCell<Worker>>,
    pub client: usize,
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

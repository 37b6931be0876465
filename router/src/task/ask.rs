//! A task's requests to backends, and their answers.

use slotwise_resp::{Frame, Reply};

use super::{Task, error_frame};
use crate::{
    backend::{LinkRef, Pending, Recipient},
    command::Effect,
    worker::Worker,
};

pub const ABORTED_BY: &str = "EXECABORT Transaction discarded because of: ";

/// Stands for an answer that is on its way.
#[derive(Clone, Copy)]
pub struct Ticket(pub u64);

impl Worker {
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

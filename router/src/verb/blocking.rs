//! Blocking commands. With all its keys on one shard, such a command blocks there, on a borrowed
//! connection; when a hold begins it is unblocked, and afterwards sent to the new owner.

use std::sync::Arc;

use slotwise_resp::{Args, Frame, Reply, command, encode};

use super::{first_ready, pop::Pop};
use crate::{
    backend::{LinkRef, Pending, Use},
    command::{Command, Effect},
    route::{Admitted, Claim, Located, Stop},
    task::{Blocked, Cx, Outcome, Ticket},
    view::View,
    worker::{Micros, Worker},
};

/// `CLIENT UNBLOCK` can overtake the command that it is meant for, so it is repeated.
const UNBLOCK_AGAIN: Micros = 2_000;

pub fn start(
    worker: &mut Worker,
    c: usize,
    command: &'static Command,
    args: Args<'_>,
    located: &Located,
) -> Result<(), Stop> {
    worker.drain_first(c)?;
    let mut pop = Pop::new(command, args, located, worker.now);
    if let Some(key) = pop.keys().first() {
        worker.tally.sample(worker.clients[c].session.caller.lane.db, key);
    }
    let blocks = pop.blocks();
    worker.spawn(c, None, |cx| async move {
        let outcome = run(&cx, &mut pop).await;
        cx.with(|worker, c| worker.stop_waiting(c, pop.keys()));
        outcome
    });
    if blocks {
        worker.mark_blocked(c);
    }
    Ok(())
}

async fn run(cx: &Cx, pop: &mut Pop) -> Outcome {
    // A client that closed its side along with the command still gets one try, as on Redis.
    let awaits = pop.blocks() && !cx.with(|worker, c| worker.clients[c].has_left());
    for round in 0.. {
        let (admitted, lent) = cx.persist(|worker, c| admit(worker, c, pop, round > 0)).await?;
        let abandoned = awaits && cx.with(|worker, c| worker.clients[c].has_left());
        let mut found = match (fix_ids(cx, pop, &admitted).await, lent) {
            (Ok(()), Some(link)) if !abandoned => block_on_shard(cx, pop, link).await,
            (Ok(()), None) if !abandoned => {
                first_ready::attempt(cx, pop, &admitted, round > 0).await
            }
            (result, _) => result.map(|()| None),
        };
        if let (Ok(Some(reply)), true) = (&found, awaits)
            && put_back_if_gone(cx, pop, &admitted, Frame(reply)).await
        {
            found = Ok(None);
        }
        cx.with(|worker, c| {
            lent.into_iter().for_each(|link| worker.give_back(link));
            worker.release_claim(c);
        });
        if let Some(reply) = found? {
            return Ok(reply);
        }
        if lent.is_none() && pop.blocks() && round > 0 {
            first_ready::await_change(cx, pop, admitted.view).await;
        }
        if let Some(outcome) = cx.with(|worker, c| ending(worker, c, pop)) {
            return outcome;
        }
    }
    Ok(Vec::new())
}

/// Also borrows a connection, if the command can block on one shard.
fn admit(
    worker: &mut Worker,
    c: usize,
    pop: &mut Pop,
    track: bool,
) -> Result<(Admitted, Option<LinkRef>), Stop> {
    pop.relocate(worker, c)?;
    let mut claim = Claim::on(pop.slots.clone(), pop.command.effect == Effect::Write);
    let admitted = worker.admit(c, &mut claim, [])?;
    // A `$` is fixed first: entries that are added while a connection is dialled must not be missed.
    let may_block = pop.blocks() && pop.open_ended().is_empty() && !worker.clients[c].has_left();
    let lent = match pop.runs(&admitted.view).as_slice() {
        [(shard, _)] if may_block => {
            worker.stop_waiting(c, pop.keys());
            let l = worker.take_link(
                worker.shards[*shard].primary,
                worker.clients[c].session.caller.lane,
                Use::Lent,
            )?;
            Some(worker.link_ref(l))
        }
        runs if track => {
            worker.open_trackers(runs.iter().map(|(shard, _)| *shard))?;
            None
        }
        _ => None,
    };
    worker.task(c).claim = Some(claim);
    Ok((admitted, lent))
}

async fn fix_ids(cx: &Cx, pop: &mut Pop, admitted: &Admitted) -> Result<(), String> {
    let ask = |&key: &usize| {
        let last_entry = command!["XREVRANGE", pop.keys()[key], "+", "-", "COUNT", "1"];
        cx.with(|worker, c| {
            worker.ask(c, &admitted.link_to(pop.slots[key]), &last_entry, 1, Effect::Look)
        })
    };
    let keys = pop.open_ended();
    let replies = cx.replies(keys.iter().map(ask).collect::<Vec<_>>()).await;
    crate::task::check(&replies)?;
    for (key, reply) in keys.into_iter().zip(replies) {
        pop.fix_id(
            key,
            reply
                .frame()
                .element(0)
                .and_then(|entry| entry.element(0))
                .and_then(Frame::bytes)
                .unwrap_or(b"0-0"),
        );
    }
    Ok(())
}

/// `None` if the command took nothing.
async fn block_on_shard(cx: &Cx, pop: &Pop, link: LinkRef) -> Result<Option<Vec<u8>>, String> {
    let ticket = cx.with(|worker, c| {
        worker.ask_and_block(
            c,
            link,
            &pop.remaining(worker.now),
            1,
            pop.command.effect,
            pop.deadline,
        )
    });
    let is_held = |view: &Arc<View>| pop.slots.iter().any(|&slot| view.held.contains(slot));
    let (reply, unblocked) = await_blocked(cx, link, ticket, |worker| is_held(&worker.view)).await;
    let lost = cx.with(|worker, _| worker.resolve(link).is_none()) && reply.frame().is_error();
    let again =
        (reply.frame().is_null() && unblocked) || (lost && pop.command.effect != Effect::Write);
    Ok((!again).then(|| reply.0.into()))
}

/// For a client that left while its pop was on its way. Returns whether that was undone.
async fn put_back_if_gone(cx: &Cx, pop: &Pop, admitted: &Admitted, reply: Frame<'_>) -> bool {
    let undo = cx.with(|worker, c| {
        let client = Some(&worker.clients[c]).filter(|client| client.is_gone())?;
        let slot =
            admitted.view.map.slot_of(client.session.caller.lane.db, reply.element(0)?.bytes()?);
        Some(worker.ask(c, &admitted.link_to(slot), &pop.put_back(reply)?, 1, Effect::Write))
    });
    !cx.replies(undo).await.is_empty()
}

/// The reply to a command that blocks on `link`, and whether the backend had to be told to stop.
pub async fn await_blocked(
    cx: &Cx,
    link: LinkRef,
    ticket: Ticket,
    must_stop: impl Fn(&Worker) -> bool,
) -> (Reply, bool) {
    let answered_or_stopped = cx.until(None, |worker, c| match worker.take_answer(c, ticket) {
        None if must_stop(worker) || is_interrupted(worker, c) => Some(None),
        answer => answer.map(Some),
    });
    if let Some(reply) = answered_or_stopped.await.flatten() {
        return (reply, false);
    }
    let mut pause = UNBLOCK_AGAIN;
    loop {
        let again_at = cx.with(|worker, _| {
            worker.unblock(link);
            worker.now + pause
        });
        match cx.until(Some(again_at), |worker, c| worker.take_answer(c, ticket)).await {
            Some(reply) => return (reply, true),
            None => pause = (pause * 2).min(UNBLOCK_AGAIN * 64),
        }
    }
}

pub fn is_interrupted(worker: &mut Worker, c: usize) -> bool {
    worker.clients[c].has_left() || matches!(worker.task(c).blocked, Blocked::Released { .. })
}

/// How a command that has found nothing ends, if it is to end now.
fn ending(worker: &mut Worker, c: usize, pop: &Pop) -> Option<Outcome> {
    let expired = !pop.blocks() || pop.deadline.is_some_and(|deadline| deadline <= worker.now);
    let blocked = worker.task(c).blocked;
    match blocked {
        Blocked::Released { with_error: true } => {
            Some(Err("UNBLOCKED client unblocked via CLIENT UNBLOCK".into()))
        }
        Blocked::Yes if worker.clients[c].has_left() => {
            worker.dismiss(c);
            Some(Ok(Vec::new()))
        }
        Blocked::Yes if !expired => None,
        _ => Some(Ok(encode::null_array(worker.clients[c].session.protocol()).to_vec())),
    }
}

impl Worker {
    /// Like [`Self::ask`], for commands whose reply is not due before `deadline`.
    pub fn ask_and_block(
        &mut self,
        c: usize,
        link: LinkRef,
        commands: &[u8],
        replies: usize,
        effect: Effect,
        deadline: Option<Micros>,
    ) -> Ticket {
        if let Some(l) = self.resolve(link) {
            self.links[l].blocks_for =
                deadline.map_or(Micros::MAX, |deadline| deadline.saturating_sub(self.now));
        }
        self.ask(c, &Ok(link), commands, replies, effect)
    }

    fn unblock(&mut self, link: LinkRef) {
        let Some(l) = self.resolve(link) else { return };
        let link = &mut self.links[l];
        // The command has run, and only its quorum is awaited.
        if !link.quorum.unconfirmed.is_empty() {
            return;
        }
        (link.unblocked, link.quorum.may_be_cut_short) = (true, true);
        let (backend, lane, id) = (link.backend, link.lane, link.identity.id);
        match self.shared_link(backend, lane) {
            Ok(shared) if self.backends[backend].index.is_some() => {
                self.send(shared, &command!["CLIENT", "UNBLOCK", id.to_string()], Pending::NOBODY)
            }
            Err(Stop::Wait(_))
                if !self.backends[backend].is_down() && self.backends[backend].index.is_some() => {}
            _ => self.close_link(l, "could not be reached"),
        }
    }
}

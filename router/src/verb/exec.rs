//! `EXEC`: each shard runs its part of the transaction as one `MULTI` … `EXEC`.
//!
//! The watched shard goes first, and if it aborts nothing else runs. Messages are published last,
//! so that whoever gets one can read what the transaction wrote.

use slotwise_resp::{Args, Frame, Reply, command, encode};

use super::{array_of, transaction::Queued};
use crate::{
    backend::{Lane, LinkRef},
    command::{Across, Effect, Keys, Reach, Route},
    frontend::Caller,
    route::{Admitted, Claim, Located, Plan, Split, Spread, Stop, cross_slot, plan},
    task::{ABORTED_BY, Cx, Outcome, Ticket, error_frame},
    worker::Worker,
};

enum Step {
    Local,
    Failed(String),
    /// With the batch of each part, and its place in that batch's results.
    Planned(Plan, Vec<(usize, usize)>),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Round {
    Watched,
    Keys,
    Messages,
}

struct Batch {
    round: Round,
    shard: usize,
    link: Result<LinkRef, String>,
    commands: Vec<u8>,
    count: usize,
    effect: Effect,
    /// The database that its connection has, and the one that its commands so far leave selected.
    own_db: u32,
    db: u32,
}

struct Prepared {
    steps: Vec<Step>,
    batches: Vec<Batch>,
    claim: Claim,
}

pub fn exec(worker: &mut Worker, c: usize, _: Args<'_>) -> Result<(), Stop> {
    if worker.clients[c].multi.as_ref().ok_or("ERR EXEC without MULTI")?.doomed {
        worker.end_transaction(
            c,
            &error_frame("EXECABORT Transaction discarded because of previous errors."),
        );
        return Ok(());
    }
    worker.drain_first(c)?;
    let Some(Prepared { steps, batches, claim }) = prepare(worker, c)? else {
        worker.end_transaction(c, encode::null_array(worker.clients[c].session.protocol()));
        return Ok(());
    };
    let client = &mut worker.clients[c];
    let queued = client.multi.take().map(|multi| multi.commands).unwrap_or_default();
    client.watch = None;
    worker.spawn(c, Some(claim), |cx| run(cx, queued, steps, batches));
    Ok(())
}

/// Plans every command and is admitted to all their slots. `None` if the watch has broken.
fn prepare(worker: &mut Worker, c: usize) -> Result<Option<Prepared>, Stop> {
    let client = &worker.clients[c];
    let (caller, watch) =
        (client.session.caller, client.watch.as_ref().map(|watch| (watch.slot, watch.link)));
    let mut claim = Claim::on(watch.iter().map(|(slot, _)| *slot).collect(), false);
    let (mut steps, mut shards) = (Vec::new(), Vec::new());
    for queued in client.multi.iter().flat_map(|multi| &multi.commands) {
        let step = plan_step(
            worker,
            Caller { lane: Lane { db: queued.db, ..caller.lane }, ..caller },
            queued,
        )?;
        if let Step::Planned(plan, _) = &step {
            claim.absorb(&plan.claim);
            claim.writes |= queued.command.effect == Effect::Write;
            shards.extend(plan.parts.iter().map(|(shard, _)| *shard));
        }
        steps.push(step);
    }
    let admitted = worker.admit(c, &mut claim, shards.iter().copied())?;
    let mut batches = Vec::new();
    if let Some((slot, link)) = watch {
        // Even on a connection of its own, it must not overtake a write that has timed out.
        admitted.link_to(slot)?;
        // After `HELLO`, the watching connection would answer in the wrong protocol.
        let Some(l) =
            worker.resolve(link).filter(|&l| worker.links[l].lane.protocol == caller.lane.protocol)
        else {
            return Ok(None);
        };
        batches.push(Batch::new(
            Round::Watched,
            admitted.view.owner(slot),
            Ok(link),
            worker.links[l].lane.db,
        ));
    }
    let one_shard = shards
        .iter()
        .all(|shard| *shard == batches.first().map_or(shards[0], |watched| watched.shard));
    let multi = worker.clients[c].multi.take();
    let filled = multi.iter().flat_map(|multi| &multi.commands).zip(&mut steps).try_for_each(
        |(queued, step)| {
            let round = if matches!(queued.command.route, Route::Publish) && !one_shard {
                Round::Messages
            } else {
                Round::Keys
            };
            add_step(worker, &admitted, &mut batches, round, caller.lane.db, queued, step)
        },
    );
    worker.clients[c].multi = multi;
    worker.tally.counts.cross_shard_transactions +=
        u64::from(batches.iter().filter(|batch| batch.round != Round::Messages).count() > 1);
    filled.map(|()| Some(Prepared { steps, batches, claim }))
}

fn plan_step(worker: &Worker, caller: Caller, queued: &Queued) -> Result<Step, Stop> {
    let (command, args) = (queued.command, queued.args.args());
    let planned = match command.route {
        Route::Planned(reach, planner) | Route::Stepwise(_, reach, planner) => {
            worker.plan(caller, command, args, reach, planner)
        }
        Route::Family => worker.plan(caller, command, args, Reach::One, plan::agree),
        Route::Publish => plan::agree(worker, caller, args, vec![worker.home()?]),
        Route::Keyed(_) | Route::Blocking(..) | Route::Script(_) => {
            let mut located = Located::default();
            worker.locate(caller, command, args, &mut located).and_then(|spread| match spread {
                Spread::One(slot) => {
                    Ok(plan::agree(worker, caller, args, vec![worker.view.owner(slot)])?
                        .on_slots(vec![slot]))
                }
                Spread::Several(Across::Split(merge)) => {
                    Split::plan(&worker.view, command, args, &located, merge)
                }
                Spread::Several(_) => Err(cross_slot()),
            })
        }
        _ => return Ok(Step::Local),
    };
    match planned {
        Ok(plan) => Ok(Step::Planned(plan, Vec::new())),
        Err(Stop::Error(error)) => Ok(Step::Failed(error)),
        Err(stop) => Err(stop),
    }
}

fn add_step(
    worker: &mut Worker,
    admitted: &Admitted,
    batches: &mut Vec<Batch>,
    round: Round,
    own_db: u32,
    queued: &Queued,
    step: &mut Step,
) -> Result<(), Stop> {
    let Step::Planned(plan, places) = step else { return Ok(()) };
    for (shard, part) in std::mem::take(&mut plan.parts) {
        let known = batches.iter().position(|batch| {
            batch.shard == shard && (batch.round == Round::Messages) == (round == Round::Messages)
        });
        let at = known.unwrap_or_else(|| {
            batches.push(Batch::new(round, shard, admitted.link(shard), own_db));
            batches.len() - 1
        });
        let batch = &mut batches[at];
        if let Ok(l) = worker.usable(&batch.link) {
            worker.check_value_sizes(l, queued.args.args())?;
            if let Route::Script(script) = queued.command.route {
                worker.prepare_script(l, script, queued.args.args());
            }
        }
        batch.select(queued.db);
        places.push((at, batch.count));
        batch.add(&part);
        if queued.command.effect == Effect::Write {
            batch.effect = Effect::Write;
        }
    }
    if let Some(slot) = plan.claim.slots.first() {
        worker.tally.count_bytes(*slot, queued.args.args().frame().len());
    }
    if queued.command.keys == Keys::First {
        worker.tally.sample(queued.db, queued.args.args().get(1));
    }
    Ok(())
}

impl Batch {
    fn new(round: Round, shard: usize, link: Result<LinkRef, String>, db: u32) -> Self {
        Self {
            round,
            shard,
            link,
            commands: Vec::new(),
            count: 0,
            effect: Effect::Look,
            own_db: db,
            db,
        }
    }

    fn add(&mut self, command: &[u8]) {
        self.commands.extend_from_slice(command);
        self.count += 1;
    }

    fn select(&mut self, db: u32) {
        if std::mem::replace(&mut self.db, db) != db {
            self.add(&command!["SELECT", db.to_string()]);
        }
    }

    fn send(&mut self, cx: &Cx) -> Ticket {
        // Inside the transaction, so a shared connection is never left on another database.
        self.select(self.own_db);
        let commands = std::mem::take(&mut self.commands);
        cx.with(|worker, c| {
            worker.ask_atomically(c, &self.link, &commands, self.count, self.effect)
        })
    }
}

async fn run(cx: Cx, queued: Vec<Queued>, steps: Vec<Step>, mut batches: Vec<Batch>) -> Outcome {
    let mut replies: Vec<Option<Reply>> = vec![None; batches.len()];
    for round in [Round::Watched, Round::Keys, Round::Messages] {
        let due = batches.iter_mut().enumerate().filter(|(_, batch)| batch.round == round);
        for (at, ticket) in due.map(|(at, batch)| (at, batch.send(&cx))).collect::<Vec<_>>() {
            replies[at] = Some(cx.reply(ticket).await);
        }
        if let (Round::Watched, Some(Batch { round: Round::Watched, link: Ok(link), .. })) =
            (round, batches.first())
        {
            cx.with(|worker, _| worker.give_back(*link));
        }
        let mut so_far = replies.iter().flatten().map(Reply::frame);
        if let Some(first) = so_far
            .clone()
            .next()
            .filter(|_| so_far.all(|reply| reply.is_error() || reply.is_null()))
        {
            return Ok(first.0.to_vec());
        }
    }
    Ok(cx.with(|worker, c| assemble(worker, c, &queued, steps, &replies)))
}

/// One result for each queued command. Those of a shard that failed are that shard's error.
fn assemble(
    worker: &mut Worker,
    c: usize,
    queued: &[Queued],
    steps: Vec<Step>,
    replies: &[Option<Reply>],
) -> Vec<u8> {
    let results: Vec<(Frame<'_>, Vec<Frame<'_>>)> = replies
        .iter()
        .flatten()
        .map(|reply| (reply.frame(), reply.frame().elements().collect()))
        .collect();
    let result = |&(batch, place): &(usize, usize)| {
        results[batch].1.get(place).copied().unwrap_or(results[batch].0)
    };
    array_of(queued.iter().zip(steps).map(|(queued, step)| {
        let outcome = match (step, queued.command.route) {
            (Step::Planned(plan, places), _) => {
                plan.finish(worker, &places.iter().map(result).collect::<Vec<_>>())
            }
            (Step::Failed(error), _) => Err(error),
            (Step::Local, Route::Local(answer)) => {
                answer(worker, c, queued.args.args()).map_err(Stop::into_error)
            }
            (Step::Local, _) => Err(format!("{ABORTED_BY}a command cannot run in a transaction")),
        };
        outcome.unwrap_or_else(|error| error_frame(&error))
    }))
}

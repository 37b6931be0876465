//! A plan is a command as one round of requests to shards, and a way to merge their replies. The
//! same plan runs alone or inside a transaction.

use slotwise_resp::{Args, Frame, Reply};
use slotwise_topology::Slot;

use super::{Claim, Merge, Stop, unavailable};
use crate::{
    command::{Command, Effect, Planner, Reach},
    frontend::Caller,
    task::Outcome,
    worker::Worker,
};

type Finish = Box<dyn FnOnce(&mut Worker, &[Frame<'_>]) -> Outcome>;

pub struct Plan {
    pub claim: Claim,
    /// Each is a shard and one command for it.
    pub parts: Vec<(usize, Vec<u8>)>,
    /// It makes do without the shards that fail.
    tolerant: bool,
    finish: Finish,
}

impl Plan {
    /// `finish` gets one reply for each part, none of them an error.
    pub fn new(
        parts: Vec<(usize, Vec<u8>)>,
        finish: impl FnOnce(&mut Worker, &[Frame<'_>]) -> Outcome + 'static,
    ) -> Self {
        Self { claim: Claim::default(), parts, tolerant: false, finish: Box::new(finish) }
    }

    pub fn merged(parts: Vec<(usize, Vec<u8>)>, merge: Merge, parts_of_keys: Vec<u16>) -> Self {
        Self::new(parts, move |_, replies| {
            let mut out = Vec::new();
            merge.apply(replies, parts_of_keys.into_iter(), &mut out);
            Ok(out)
        })
    }

    pub fn on_slots(mut self, slots: Vec<Slot>) -> Self {
        self.claim.slots = slots;
        self
    }

    /// It must see every key exactly once, so it waits for holds.
    pub fn whole(mut self) -> Self {
        self.claim.whole = true;
        self
    }

    /// `finish` gets the errors too.
    pub fn tolerant(self) -> Self {
        Self { tolerant: true, ..self }
    }

    pub fn finish(self, worker: &mut Worker, replies: &[Frame<'_>]) -> Outcome {
        match replies.iter().find(|reply| reply.is_error()) {
            Some(error) if !self.tolerant => Ok(error.0.to_vec()),
            _ => (self.finish)(worker, replies),
        }
    }
}

/// The command as it is, once for each shard.
pub fn to_each(shards: &[usize], args: Args<'_>) -> Vec<(usize, Vec<u8>)> {
    shards.iter().map(|&shard| (shard, args.frame().to_vec())).collect()
}

pub fn agree(_: &Worker, _: Caller, args: Args<'_>, shards: Vec<usize>) -> Result<Plan, Stop> {
    Ok(Plan::merged(to_each(&shards, args), Merge::Agree, Vec::new()))
}

pub fn sum(_: &Worker, _: Caller, args: Args<'_>, shards: Vec<usize>) -> Result<Plan, Stop> {
    Ok(Plan::merged(to_each(&shards, args), Merge::Sum, Vec::new()))
}

pub fn least(_: &Worker, _: Caller, args: Args<'_>, shards: Vec<usize>) -> Result<Plan, Stop> {
    Ok(Plan::merged(to_each(&shards, args), Merge::Least, Vec::new()))
}

impl Worker {
    /// The shards that a command without keys goes to. There is at least one.
    pub fn reach(&self, caller: Caller, reach: Reach) -> Result<Vec<usize>, Stop> {
        let shards = &self.view.map.shards;
        let up = || {
            (0..shards.len()).filter(|&shard| !self.backends[self.shards[shard].primary].is_down())
        };
        let chosen: Vec<usize> =
            match (reach, caller.port, self.view.map.pinned.get(&caller.lane.db)) {
                (Reach::Home, ..) => Vec::new(),
                (_, Some(port), _) => vec![port],
                (Reach::Data, _, Some(&slot)) => {
                    self.check_slots(&[slot]).map(|()| vec![self.view.owner(slot)])?
                }
                (Reach::Data, ..) => {
                    (0..shards.len()).filter(|&shard| !shards[shard].slots.is_empty()).collect()
                }
                (Reach::Every | Reach::Admin | Reach::Key, ..) => (0..shards.len()).collect(),
                (Reach::Reachable, ..) => up().collect(),
                (Reach::One, ..) => up().take(1).collect(),
            };
        Ok(if chosen.is_empty() { vec![self.home()?] } else { chosen })
    }

    pub fn check_reach(&self, command: &Command, reach: Reach) -> Result<(), Stop> {
        if reach == Reach::Admin && !self.hub.config.allow_admin_commands {
            return Err(unavailable(
                command,
                "it acts on every shard; start the router with --allow-admin-commands",
            ));
        }
        Ok(())
    }

    pub fn plan(
        &self,
        caller: Caller,
        command: &Command,
        args: Args<'_>,
        reach: Reach,
        planner: Planner,
    ) -> Result<Plan, Stop> {
        self.check_reach(command, reach)?;
        let mut plan = planner(self, caller, args, self.reach(caller, reach)?)?;
        plan.claim.writes = command.effect == Effect::Write;
        plan.claim.whole |=
            matches!(command.effect, Effect::Write | Effect::Change) && plan.claim.slots.is_empty();
        Ok(plan)
    }

    pub(super) fn run_planned(
        &mut self,
        c: usize,
        command: &Command,
        args: Args<'_>,
        reach: Reach,
        planner: Planner,
    ) -> Result<(), Stop> {
        self.drain_first(c)?;
        let mut plan = self.plan(self.clients[c].session.caller, command, args, reach, planner)?;
        if let (Reach::Key, Some(&slot)) = (reach, plan.claim.slots.first()) {
            self.redirect(c, slot)?;
        }
        let admitted =
            self.admit(c, &mut plan.claim, plan.parts.iter().map(|(shard, _)| *shard))?;
        let admitted = if plan.tolerant { admitted } else { admitted.all_reachable()? };
        for (shard, _) in &plan.parts {
            self.usable(&admitted.link(*shard))
                .ok()
                .map_or(Ok(()), |l| self.check_value_sizes(l, args))?;
        }
        let effect = command.effect;
        self.spawn(c, Some(plan.claim.clone()), |cx| async move {
            let ask = |(shard, command): &(usize, Vec<u8>)| {
                cx.with(|worker, c| worker.ask(c, &admitted.link(*shard), command, 1, effect))
            };
            let replies = cx.replies(plan.parts.iter().map(ask).collect::<Vec<_>>()).await;
            cx.with(|worker, _| {
                plan.finish(worker, &replies.iter().map(Reply::frame).collect::<Vec<_>>())
            })
        });
        Ok(())
    }
}

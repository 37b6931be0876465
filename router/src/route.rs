//! Decides what happens to one command: it is forwarded, split, answered here, or made a task.

mod admit;
mod forward;
mod locate;
pub mod plan;
mod redirect;
mod split;
mod stop;

pub use admit::{Admitted, Claim};
pub use forward::ALWAYS_ACCEPTED_BYTES;
pub use locate::{Located, Spread, cross_slot};
pub use plan::Plan;
use slotwise_resp::{Args, Protocol};
use slotwise_topology::Record;
pub use split::{Merge, Split};
pub use stop::{Obstacle, Stop};

use crate::{
    Access,
    command::{
        Across, Command, Effect, Keys, Reach, Route, Script, StreamOptions, Timeout, wrong_arity,
    },
    task::{ABORTED_BY, error_frame},
    verb::{blocking, gather, transaction},
    worker::Worker,
};

impl Worker {
    #[inline]
    pub fn dispatch(&mut self, c: usize, args: Args<'_>) -> Result<(), Stop> {
        let found = self.view.commands.find(args);
        let client = &mut self.clients[c];
        client.session.last_command = found.as_ref().ok().copied();
        let command = found.inspect_err(|_| self.hub.unknown_command.notify_one())?;
        let ordinary = client.session.access == Some(Access::ReadWrite)
            && client.multi.is_none()
            && client.subscriptions.is_none();
        if !(ordinary && command.takes(args.len())) {
            self.check_allowed(c, command, args)?;
            if self.clients[c].multi.is_some() && !matches!(command.route, Route::Immediate(_)) {
                return transaction::queue(self, c, command, args);
            }
        }
        if let (Route::Keyed(_), Keys::First) = (command.route, command.keys) {
            let slot = self.view.map.slot_of(self.clients[c].session.caller.lane.db, args.get(1));
            return self.forward(c, command, args, slot, Some(args.get(1)));
        }
        self.dispatch_by_route(c, command, args)
    }

    fn dispatch_by_route(
        &mut self,
        c: usize,
        command: &'static Command,
        args: Args<'_>,
    ) -> Result<(), Stop> {
        match command.route {
            Route::Keyed(_) | Route::Blocking(..) | Route::Script(_) => {
                let mut located = std::mem::take(&mut self.located);
                let result = self.dispatch_by_keys(c, command, args, &mut located);
                self.located = located.for_reuse();
                result
            }
            Route::Publish => self.publish(c, command, args),
            Route::Planned(reach, planner) => self.run_planned(c, command, args, reach, planner),
            // A bare `COMMAND` is the one family that needs no subcommand.
            Route::Family => self.run_planned(c, command, args, Reach::One, plan::agree),
            Route::Local(answer) => {
                let reply = answer(self, c, args)?;
                self.answer_here(c, &reply);
                Ok(())
            }
            Route::Stepwise(handle, ..) | Route::Alone(handle) | Route::Immediate(handle) => {
                handle(self, c, args)
            }
            Route::Refused(why) => Err(unavailable(command, why)),
        }
    }

    fn dispatch_by_keys(
        &mut self,
        c: usize,
        command: &'static Command,
        args: Args<'_>,
        located: &mut Located,
    ) -> Result<(), Stop> {
        check_function_name(command, args)?;
        let blocks = match command.route {
            Route::Blocking(_, Timeout::BlockOption) => StreamOptions::of(args).timeout.is_some(),
            route => matches!(route, Route::Blocking(..)),
        };
        match self.locate(self.clients[c].session.caller, command, args, located)? {
            Spread::One(slot) if blocks => {
                self.redirect(c, slot)?;
                blocking::start(self, c, command, args, located)
            }
            Spread::One(slot) => self.forward(
                c,
                command,
                args,
                slot,
                located.positions.first().map(|&at| args.get(at)),
            ),
            Spread::Several(Across::Split(merge)) => {
                self.forward_split(c, command, args, located, merge)
            }
            Spread::Several(Across::Gather) => gather::start(self, c, command, args, located),
            Spread::Several(Across::FirstReady) => blocking::start(self, c, command, args, located),
            Spread::Several(Across::Refused) => Err(cross_slot()),
        }
    }

    /// Redis's checks, in Redis's order.
    #[cold]
    fn check_allowed(
        &self,
        c: usize,
        command: &'static Command,
        args: Args<'_>,
    ) -> Result<(), Stop> {
        let (client, name) = (&self.clients[c], command.name);
        if !command.takes(args.len()) {
            return Err(wrong_arity(name).into());
        }
        let listens_only = client.is_subscribed() && client.session.protocol() == Protocol::Resp2;
        let for_listeners =
            name.ends_with("subscribe") || matches!(name, "ping" | "quit" | "reset");
        match client.session.access {
            None if !matches!(name, "auth" | "hello" | "quit" | "reset" | "post" | "host:") => {
                Err("NOAUTH Authentication required.".into())
            }
            Some(Access::ReadOnly) if matches!(command.effect, Effect::Write | Effect::Change) => {
                Err(format!("NOPERM this user has no permissions to run the '{name}' command")
                    .into())
            }
            _ if listens_only && !for_listeners => Err(format!(
                "ERR Can't execute '{name}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / \
                 PING / QUIT / RESET are allowed in this context"
            )
            .into()),
            _ => Ok(()),
        }
    }

    /// Answers the client's current command without a backend.
    pub fn answer_here(&mut self, c: usize, reply: &[u8]) {
        let command = self.clients[c].session.last_command.map_or(0, |command| command.id);
        self.tally.own.count(command, 0, slotwise_resp::Frame(reply).is_error());
        self.clients[c].replies.note_value(reply.len());
        self.reply(c, reply);
    }

    /// Answers with an error, which dooms a transaction that is being queued, and ends one at `EXEC`.
    pub fn refuse(&mut self, c: usize, error: &str) {
        let client = &mut self.clients[c];
        match &mut client.multi {
            Some(_)
                if client.session.last_command.is_some_and(|command| command.name == "exec") =>
            {
                let cause = error.strip_prefix("ERR ").unwrap_or(error);
                return self.end_transaction(c, &error_frame(&format!("{ABORTED_BY}{cause}")));
            }
            Some(multi) => multi.doom(),
            None => {}
        }
        self.answer_here(c, &error_frame(error));
    }

    /// For a command that would otherwise overtake the client's earlier ones on another connection.
    pub fn drain_first(&self, c: usize) -> Result<(), Stop> {
        if self.clients[c].replies.waiting() > 0 { Err(Stop::Drain) } else { Ok(()) }
    }
}

pub fn unavailable(command: &Command, why: &str) -> Stop {
    format!("ERR {} is not available through Slotwise: {why}", command.title()).into()
}

/// The backends' record is a function, which clients must not see.
pub fn check_function_name(command: &Command, args: Args<'_>) -> Result<(), Stop> {
    let ours =
        matches!(command.route, Route::Script(Script::Function)) && args.is(1, Record::LIBRARY);
    if ours { Err("ERR Function not found".into()) } else { Ok(()) }
}

//! `MULTI`, and the queueing of commands until `EXEC`. Nothing reaches a backend before then.

use slotwise_resp::{Args, Span, encode};
use slotwise_topology::Slot;

use super::{connection::selected, encoded};
use crate::{
    command::{Across, Command, Keys, Route},
    frontend::Caller,
    route::{Located, Spread, Stop, check_function_name, cross_slot, unavailable},
    task::{OwnedArgs, error_frame},
    worker::Worker,
};

pub struct Multi {
    pub commands: Vec<Queued>,
    pub bytes: usize,
    pub doomed: bool,
    /// The database that the queued `SELECT`s leave selected.
    db: u32,
    /// Where only one slot is allowed: the one so far.
    slot: Option<Slot>,
}

pub struct Queued {
    pub command: &'static Command,
    pub args: OwnedArgs,
    pub db: u32,
}

impl Multi {
    pub fn doom(&mut self) {
        (self.doomed, self.commands, self.bytes) = (true, Vec::new(), 0);
    }
}

pub fn multi(worker: &mut Worker, c: usize, _: Args<'_>) -> Result<(), Stop> {
    let client = &mut worker.clients[c];
    if client.multi.is_some() {
        // Unlike other errors, this one leaves the transaction alive.
        worker.answer_here(c, &error_frame("ERR MULTI calls can not be nested"));
        return Ok(());
    }
    let (db, slot) = (client.session.caller.lane.db, client.watch.as_ref().map(|watch| watch.slot));
    client.multi =
        Some(Box::new(Multi { commands: Vec::new(), bytes: 0, doomed: false, db, slot }));
    worker.answer_here(c, encode::OK);
    Ok(())
}

pub fn discard(worker: &mut Worker, c: usize, _: Args<'_>) -> Result<(), Stop> {
    worker.clients[c].multi.as_ref().ok_or("ERR DISCARD without MULTI")?;
    worker.end_transaction(c, encode::OK);
    Ok(())
}

impl Worker {
    /// Ends the client's transaction without running it.
    pub fn end_transaction(&mut self, c: usize, reply: &[u8]) {
        self.clients[c].multi = None;
        self.unwatch(c);
        self.answer_here(c, reply);
    }
}

pub fn queue(
    worker: &mut Worker,
    c: usize,
    command: &'static Command,
    args: Args<'_>,
) -> Result<(), Stop> {
    let client = &worker.clients[c];
    let mut caller = client.session.caller;
    caller.lane.db = client.multi.as_ref().map_or(0, |multi| multi.db);
    let slot = check(worker, caller, command, args)?.filter(|_| worker.is_strict(caller));
    slot.map_or(Ok(()), |slot| worker.redirect(c, slot))?;
    let next_db = if command.name == "select" { selected(worker, caller, args).ok() } else { None };
    let limit = worker.limits.transaction_bytes;
    let Some(multi) = &mut worker.clients[c].multi else { return Ok(()) };
    if slot.is_some_and(|slot| *multi.slot.get_or_insert(slot) != slot) {
        return Err(cross_slot());
    }
    if !multi.doomed {
        multi.bytes += args.frame().len() + args.len() * size_of::<Span>() + size_of::<Queued>();
        if multi.bytes > limit {
            return Err(format!(
                "ERR the transaction is larger than {limit} bytes; split it, or raise the \
                 router's transaction limit"
            )
            .into());
        }
        multi.commands.push(Queued { command, args: OwnedArgs::new(args), db: multi.db });
        multi.db = next_db.unwrap_or(multi.db);
    }
    worker.reply(c, &encoded(|out| encode::status(out, "QUEUED")));
    Ok(())
}

/// Refuses what cannot be part of a transaction. Returns the command's slot, if its keys have one.
fn check(
    worker: &Worker,
    caller: Caller,
    command: &Command,
    args: Args<'_>,
) -> Result<Option<Slot>, Stop> {
    check_function_name(command, args)?;
    match command.route {
        Route::Refused(why) => return Err(unavailable(command, why)),
        Route::Alone(_) => {
            return Err(
                format!("ERR {} is not allowed inside a transaction", command.title()).into()
            );
        }
        Route::Planned(reach, _) => worker.check_reach(command, reach)?,
        _ => {}
    }
    if command.keys == Keys::None {
        return Ok(None);
    }
    let mut located = Located::default();
    match worker.locate(caller, command, args, &mut located) {
        Ok(Spread::One(slot)) => Ok(Some(slot).filter(|_| !located.positions.is_empty())),
        Ok(Spread::Several(Across::Split(_))) => Ok(None),
        // Redis finds a bad database only when the command runs.
        Err(Stop::Error(error)) if !error.starts_with("CROSSSLOT") => Ok(None),
        _ => Err(cross_slot()),
    }
}

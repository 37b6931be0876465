//! Commands about the connection itself.

use slotwise_resp::{Args, Protocol, encode};

use super::{NOT_AN_INTEGER, bulk, encoded};
use crate::{
    Access,
    backend::Lane,
    command::wrong_arity,
    copies::COPY_LIFE,
    frontend::{Caller, Skip},
    route::Stop,
    worker::Worker,
};

pub fn ping(worker: &mut Worker, c: usize, args: Args<'_>) -> Result<Vec<u8>, Stop> {
    let client = &worker.clients[c];
    let subscribed = client.is_subscribed() && client.session.protocol() == Protocol::Resp2;
    match args.len() {
        3.. => Err(wrong_arity("ping").into()),
        _ if subscribed => Ok(encoded(|out| encode::command(out, &[b"pong", args.get(1)]))),
        2 => echo(worker, c, args),
        _ => Ok(encoded(|out| encode::status(out, "PONG"))),
    }
}

pub fn echo(_: &mut Worker, _: usize, args: Args<'_>) -> Result<Vec<u8>, Stop> {
    Ok(bulk(args.get(1)))
}

pub fn select(worker: &mut Worker, c: usize, args: Args<'_>) -> Result<Vec<u8>, Stop> {
    let caller = worker.clients[c].session.caller;
    let db = selected(worker, caller, args)?;
    worker.change_lane(c, Lane { db, ..caller.lane })?;
    Ok(encode::OK.to_vec())
}

/// The database that a `SELECT` asks for.
pub fn selected(worker: &Worker, caller: Caller, args: Args<'_>) -> Result<u32, Stop> {
    match args.integer(1).ok_or(NOT_AN_INTEGER)? {
        number if number != 0 && caller.port.is_some() => {
            Err("ERR SELECT is not allowed in cluster mode".into())
        }
        number => worker.database(number),
    }
}

pub fn read_mode(worker: &mut Worker, c: usize, args: Args<'_>) -> Result<Vec<u8>, Stop> {
    let session = &mut worker.clients[c].session;
    (session.readonly, session.wrote_at) = (args.is(0, "READONLY"), None);
    Ok(encode::OK.to_vec())
}

pub fn quit(worker: &mut Worker, c: usize, _: Args<'_>) -> Result<(), Stop> {
    worker.drain_first(c)?;
    worker.unsubscribe_all(c);
    worker.answer_here(c, encode::OK);
    worker.dismiss(c);
    Ok(())
}

pub fn reset(worker: &mut Worker, c: usize, _: Args<'_>) -> Result<(), Stop> {
    worker.drain_first(c)?;
    worker.change_lane(c, Lane::default())?;
    worker.unwatch(c);
    worker.unsubscribe_all(c);
    let client = &mut worker.clients[c];
    client.multi = None;
    client.replies.mute(false);
    let session = &mut client.session;
    (session.user, session.access) =
        (None, worker.hub.config.users.is_empty().then_some(Access::ReadWrite));
    (session.name, session.skip, session.readonly) = (String::new(), Skip::No, false);
    worker.answer_here(c, &encoded(|out| encode::status(out, "RESET")));
    Ok(())
}

/// A web page can make a browser send HTTP here, with commands in its body.
pub fn web_request(worker: &mut Worker, c: usize, _: Args<'_>) -> Result<(), Stop> {
    tracing::debug!(client = %worker.clients[c].session.peer, "closing a connection that speaks HTTP");
    worker.dismiss(c);
    Ok(())
}

impl Worker {
    /// Another lane means other connections, so the client's earlier requests must finish first.
    pub fn change_lane(&mut self, c: usize, lane: Lane) -> Result<(), Stop> {
        if self.clients[c].session.caller.lane != lane {
            self.drain_first(c)?;
            let session = &mut self.clients[c].session;
            session.caller.lane = lane;
            session.no_copies_until = if session.wrote_to == 0 { 0 } else { self.now + COPY_LIFE };
        }
        Ok(())
    }
}

//! Logging in, through `AUTH` or `HELLO`.

use slotwise_resp::{Args, Protocol, encode};
use subtle::ConstantTimeEq;

use super::{EMPTY_ARRAY, SYNTAX_ERROR, bulk, client::plain_word, integer, map_of};
use crate::{backend::Lane, command::quoted, route::Stop, scripts::sha_of, worker::Worker};

const DEFAULT_USER: &str = "default";
const WRONG_PASSWORD: &str = "WRONGPASS invalid username-password pair or user is disabled.";
const NO_PASSWORD_SET: &str = "ERR AUTH <password> called without any password configured for the \
    default user. Are you sure your configuration is correct?";
const HELLO_NEEDS_LOGIN: &str = "NOAUTH HELLO must be called with the client already \
    authenticated, otherwise the HELLO AUTH <user> <pass> option can be used to authenticate the \
    client and select the RESP protocol version at the same time";

pub fn auth(worker: &mut Worker, c: usize, args: Args<'_>) -> Result<Vec<u8>, Stop> {
    match args.len() {
        2 if worker.hub.config.users.is_empty() => return Err(NO_PASSWORD_SET.into()),
        2 => log_in(worker, c, DEFAULT_USER.as_bytes(), args.get(1))?,
        3 => log_in(worker, c, args.get(1), args.get(2))?,
        _ => return Err(SYNTAX_ERROR.into()),
    }
    Ok(encode::OK.to_vec())
}

fn log_in(worker: &mut Worker, c: usize, name: &[u8], password: &[u8]) -> Result<(), Stop> {
    let users = &worker.hub.config.users;
    if users.is_empty() && name == DEFAULT_USER.as_bytes() {
        return Ok(());
    }
    // Digests have one length, and every user is tried, so the time tells nothing.
    let (name, password) = (sha_of(name), sha_of(password));
    let fits = users.iter().map(|user| {
        sha_of(user.name.as_bytes()).ct_eq(&name)
            & sha_of(user.password.expose().as_bytes()).ct_eq(&password)
    });
    let Some(user) = fits.collect::<Vec<_>>().into_iter().position(bool::from) else {
        worker.tally.counts.failed_logins += 1;
        return Err(WRONG_PASSWORD.into());
    };
    let session = &mut worker.clients[c].session;
    (session.user, session.access) = (Some(user), Some(users[user].access));
    Ok(())
}

pub fn user_name(worker: &Worker, c: usize) -> &str {
    worker.clients[c].session.user.map_or(DEFAULT_USER, |user| &worker.hub.config.users[user].name)
}

pub fn who_am_i(worker: &mut Worker, c: usize, _: Args<'_>) -> Result<Vec<u8>, Stop> {
    Ok(bulk(user_name(worker, c)))
}

pub fn hello(worker: &mut Worker, c: usize, args: Args<'_>) -> Result<(), Stop> {
    let lane = worker.clients[c].session.caller.lane;
    let protocol = match args.integer(1) {
        _ if args.len() == 1 => lane.protocol,
        Some(2) => Protocol::Resp2,
        Some(3) => Protocol::Resp3,
        Some(_) => return Err("NOPROTO unsupported protocol version".into()),
        None => return Err("ERR Protocol version is not an integer or out of range".into()),
    };
    let (mut at, mut login, mut name) = (2, None, None);
    while at < args.len() {
        if args.is(at, "AUTH") && at + 2 < args.len() {
            (login, at) = (Some((args.get(at + 1), args.get(at + 2))), at + 3);
        } else if args.is(at, "SETNAME") && at + 1 < args.len() {
            (name, at) = (Some(plain_word("Client names", args.get(at + 1))?), at + 2);
        } else {
            return Err(format!(
                "ERR Syntax error in HELLO option '{}'",
                quoted(args.get(at), 128)
            )
            .into());
        }
    }
    login.map_or(Ok(()), |(user, password)| log_in(worker, c, user, password))?;
    worker.clients[c].session.access.ok_or(HELLO_NEEDS_LOGIN)?;
    worker.change_lane(c, Lane { protocol, ..lane })?;
    if let Some(name) = name {
        worker.clients[c].session.name = name;
    }
    worker.answer_here(c, &greeting(worker, c));
    Ok(())
}

fn greeting(worker: &Worker, c: usize) -> Vec<u8> {
    let (session, commands) = (&worker.clients[c].session, &worker.view.commands);
    let mode = if session.port.is_some() { "cluster" } else { "standalone" };
    map_of(
        session.protocol(),
        &[
            ("server", bulk(&commands.server)),
            ("version", bulk(&commands.version)),
            ("proto", integer(session.protocol() as i64)),
            ("id", integer(session.id)),
            ("mode", bulk(mode)),
            ("role", bulk("master")),
            ("modules", EMPTY_ARRAY.to_vec()),
        ],
    )
}

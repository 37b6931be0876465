//! `CLIENT LIST`, `KILL` and `UNBLOCK`, which speak of all the router's clients and so ask every
//! worker.

use std::sync::Arc;

use slotwise_resp::{Args, Reply, encode};

use super::{NOT_AN_INTEGER, SYNTAX_ERROR, auth::user_name, client::line, encoded, integer};
use crate::{
    command::quoted,
    route::Stop,
    task::{Blocked, Outcome, Ticket},
    worker::{SECOND, Worker},
};

type Filter = Box<dyn Fn(&Worker, usize) -> bool + Send + Sync>;

/// Runs `visit` on each client that passes all filters, and gives `finish` the texts it returned.
fn survey(
    worker: &mut Worker,
    c: usize,
    filters: Vec<Filter>,
    visit: impl Fn(&mut Worker, usize) -> String + Send + Sync + 'static,
    finish: impl FnOnce(String) -> Outcome + 'static,
) -> Result<(), Stop> {
    worker.drain_first(c)?;
    let look = Arc::new(move |worker: &mut Worker| -> String {
        let open = worker.clients.iter().filter(|(_, client)| client.is_open()).map(|(c, _)| c);
        let chosen: Vec<usize> =
            open.filter(|&c| filters.iter().all(|passes| passes(worker, c))).collect();
        chosen.into_iter().map(|c| visit(worker, c)).collect()
    });
    worker.spawn(c, None, |cx| async move {
        let (hub, asker) = cx.with(|worker, _| (worker.hub.clone(), worker.index));
        let ask = |mailbox: &crate::hub::Mailbox| {
            let (ticket, look) = (cx.with(|worker, _| worker.serial()), look.clone());
            mailbox.send(move |worker| {
                let text = look(worker);
                worker.hub.workers[asker]
                    .send(move |worker| worker.answer(c, ticket, Reply(text.into())));
            });
            Ticket(ticket)
        };
        let texts = cx.replies(hub.workers.iter().map(ask).collect::<Vec<_>>()).await;
        finish(texts.iter().map(|text| String::from_utf8_lossy(&text.0)).collect())
    });
    Ok(())
}

fn with_ids(ids: Vec<i64>) -> Filter {
    Box::new(move |worker, c| ids.contains(&(worker.clients[c].session.id as i64)))
}

fn of_type(name: &[u8]) -> Result<Filter, Stop> {
    let subscribed = match name.to_ascii_lowercase().as_slice() {
        b"normal" => Some(false),
        b"pubsub" => Some(true),
        b"master" | b"replica" | b"slave" => None,
        _ => return Err(format!("ERR Unknown client type '{}'", quoted(name, 128)).into()),
    };
    Ok(Box::new(move |worker, c| Some(worker.clients[c].is_subscribed()) == subscribed))
}

pub fn list(worker: &mut Worker, c: usize, args: Args<'_>) -> Result<(), Stop> {
    let filters = match args.len() {
        2 => vec![],
        4 if args.is(2, "TYPE") => vec![of_type(args.get(3))?],
        4.. if args.is(2, "ID") => vec![with_ids(
            (3..args.len())
                .map(|at| args.integer(at))
                .collect::<Option<_>>()
                .ok_or("ERR Invalid client ID")?,
        )],
        _ => return Err(SYNTAX_ERROR.into()),
    };
    let protocol = worker.clients[c].session.protocol();
    let finish = move |text: String| {
        let mut lines: Vec<&str> = text.split_inclusive('\n').collect();
        lines.sort_by_key(|line| (line.find(' '), *line));
        Ok(encoded(|out| encode::text(out, protocol, &lines.concat())))
    };
    survey(worker, c, filters, |worker, c| line(worker, c), finish)
}

pub fn kill(worker: &mut Worker, c: usize, args: Args<'_>) -> Result<(), Stop> {
    let (own_id, old_form) = (worker.clients[c].session.id, args.len() == 3);
    let filters = if old_form {
        vec![kill_filter(b"addr", args.get(2))?]
    } else {
        kill_filters(args, own_id)?
    };
    let visit = move |worker: &mut Worker, c: usize| {
        if worker.clients[c].session.id == own_id {
            worker.dismiss(c)
        } else {
            worker.disconnect(c)
        }
        "1".into()
    };
    survey(worker, c, filters, visit, move |killed| match killed.len() {
        0 if old_form => Err("ERR No such client".into()),
        _ if old_form => Ok(encode::OK.to_vec()),
        count => Ok(integer(count)),
    })
}

fn kill_filters(args: Args<'_>, own_id: u64) -> Result<Vec<Filter>, Stop> {
    let (mut filters, mut skip_me) = (Vec::new(), true);
    for at in (2..args.len()).step_by(2) {
        match args.keyword(at).as_slice() {
            _ if at + 1 == args.len() => return Err(SYNTAX_ERROR.into()),
            b"skipme" if args.is(at + 1, "YES") || args.is(at + 1, "NO") => {
                skip_me = args.is(at + 1, "YES")
            }
            name => filters.push(kill_filter(name, args.get(at + 1))?),
        }
    }
    filters.push(Box::new(move |worker, c| !skip_me || worker.clients[c].session.id != own_id));
    Ok(filters)
}

fn kill_filter(name: &[u8], value: &[u8]) -> Result<Filter, Stop> {
    let (text, positive) =
        (quoted(value, 128), slotwise_resp::parse_integer(value).filter(|number| *number > 0));
    Ok(match name {
        b"id" => with_ids(vec![positive.ok_or("ERR client-id should be greater than 0")?]),
        b"type" => of_type(value)?,
        b"addr" => Box::new(move |worker, c| worker.clients[c].session.peer.to_string() == text),
        b"laddr" => Box::new(move |worker, c| worker.clients[c].session.local.to_string() == text),
        b"user" => Box::new(move |worker, c| user_name(worker, c) == text),
        b"maxage" => {
            let seconds = positive.ok_or(NOT_AN_INTEGER)?.unsigned_abs();
            Box::new(move |worker, c| {
                (worker.now - worker.clients[c].session.created_at) / SECOND >= seconds
            })
        }
        _ => return Err(SYNTAX_ERROR.into()),
    })
}

pub fn unblock(worker: &mut Worker, c: usize, args: Args<'_>) -> Result<(), Stop> {
    let with_error = args.is(3, "ERROR");
    if args.len() > 4 || (args.len() == 4 && !with_error && !args.is(3, "TIMEOUT")) {
        return Err("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR".into());
    }
    let is_blocked: Filter = Box::new(|worker, c| {
        worker.clients[c].task.as_ref().is_some_and(|task| task.blocked == Blocked::Yes)
    });
    let visit = move |worker: &mut Worker, c: usize| {
        worker.task(c).blocked = Blocked::Released { with_error };
        worker.wake(c);
        "1".into()
    };
    let filters = vec![with_ids(vec![args.integer(2).ok_or(NOT_AN_INTEGER)?]), is_blocked];
    survey(worker, c, filters, visit, |released| Ok(integer(released.len())))
}

//! The `CLIENT` subcommands about the caller's own connection.

use slotwise_resp::{Args, encode};

use super::{SYNTAX_ERROR, auth::user_name, bulk, encoded, integer};
use crate::{
    command::quoted,
    frontend::Skip,
    route::Stop,
    task::Blocked,
    worker::{SECOND, Worker},
};

const LONGEST_NAME_BYTES: usize = 1024;

pub fn about_itself(worker: &mut Worker, c: usize, args: Args<'_>) -> Result<Vec<u8>, Stop> {
    let session = &worker.clients[c].session;
    Ok(match args.keyword(1).as_slice() {
        b"id" => integer(session.id),
        b"getname" if session.name.is_empty() => encode::null(session.protocol()).to_vec(),
        b"getname" => bulk(&session.name),
        b"getredir" => integer(-1),
        _ => encoded(|out| encode::text(out, session.protocol(), &line(worker, c))),
    })
}

/// Text that is safe as one field of a `CLIENT LIST` line.
pub fn plain_word(what: &str, bytes: &[u8]) -> Result<String, Stop> {
    if bytes.len() > LONGEST_NAME_BYTES {
        return Err(format!("ERR {what} cannot be longer than {LONGEST_NAME_BYTES} bytes.").into());
    }
    if !bytes.iter().all(u8::is_ascii_graphic) {
        return Err(
            format!("ERR {what} cannot contain spaces, newlines or special characters.").into()
        );
    }
    Ok(String::from_utf8_lossy(bytes).into_owned())
}

pub fn set_name(worker: &mut Worker, c: usize, args: Args<'_>) -> Result<Vec<u8>, Stop> {
    worker.clients[c].session.name = plain_word("Client names", args.get(2))?;
    Ok(encode::OK.to_vec())
}

pub fn set_info(worker: &mut Worker, c: usize, args: Args<'_>) -> Result<Vec<u8>, Stop> {
    let (session, option) = (&mut worker.clients[c].session, quoted(args.get(2), 128));
    let field = match option.to_lowercase().as_str() {
        "lib-name" => &mut session.library_name,
        "lib-ver" => &mut session.library_version,
        _ => return Err(format!("ERR Unrecognized option '{option}'").into()),
    };
    *field = plain_word(&option, args.get(3))?;
    Ok(encode::OK.to_vec())
}

/// Modes that mean nothing here, and tracking, which can only be off.
pub fn mode(_: &mut Worker, _: usize, args: Args<'_>) -> Result<Vec<u8>, Stop> {
    if args.is(1, "TRACKING") && args.is(2, "ON") {
        return Err("ERR CLIENT TRACKING is not available through Slotwise: clients share the \
             connections on which backends would track their keys"
            .into());
    }
    if args.is(1, "CAPA") || args.is(2, "ON") || args.is(2, "OFF") {
        Ok(encode::OK.to_vec())
    } else {
        Err(SYNTAX_ERROR.into())
    }
}

pub fn reply_mode(worker: &mut Worker, c: usize, args: Args<'_>) -> Result<(), Stop> {
    let client = &mut worker.clients[c];
    match args.keyword(2).as_slice() {
        b"skip" if client.session.skip == Skip::No && client.replies.is_muted() => {}
        b"skip" => {
            client.replies.mute(true);
            client.session.skip = Skip::Asked;
        }
        mode @ (b"on" | b"off") => {
            client.replies.mute(mode == b"off");
            client.session.skip = Skip::No;
        }
        _ => return Err(SYNTAX_ERROR.into()),
    }
    worker.answer_here(c, encode::OK);
    Ok(())
}

/// The client's line in `CLIENT LIST`.
pub fn line(worker: &Worker, c: usize) -> String {
    let client = &worker.clients[c];
    let session = &client.session;
    let blocked = client.task.as_ref().is_some_and(|task| task.blocked != Blocked::No);
    let flags = [
        (client.is_subscribed(), 'P'),
        (client.multi.is_some(), 'x'),
        (blocked, 'b'),
        (session.readonly, 'r'),
    ];
    let flags: String = flags.into_iter().filter_map(|(set, flag)| set.then_some(flag)).collect();
    let [channels, patterns, shard_channels] = client
        .subscriptions
        .as_ref()
        .map(|subscriptions| subscriptions.counts())
        .unwrap_or_default();
    let (input, output) = (client.buffered_input(), client.replies.unread_bytes());
    let (queued, queued_bytes) =
        client.multi.as_ref().map_or((-1, 0), |multi| (multi.commands.len() as i64, multi.bytes));
    format!(
        "id={} addr={} laddr={} fd={c} name={} age={} idle={} flags={} db={} sub={channels} psub={patterns} ssub={shard_channels} \
         multi={queued} qbuf={input} qbuf-free=0 argv-mem=0 multi-mem={queued_bytes} obl=0 oll=0 omem={output} tot-mem={} events=r \
         cmd={} user={} redir=-1 resp={} lib-name={} lib-ver={}\n",
        session.id,
        session.peer,
        session.local,
        session.name,
        (worker.now - session.created_at) / SECOND,
        (worker.now - client.active_at) / SECOND,
        if flags.is_empty() { "N" } else { &flags },
        session.caller.lane.db,
        size_of_val(client) + input + output + queued_bytes,
        session.last_command.map_or("NULL", |command| command.name),
        user_name(worker, c),
        session.protocol() as u8,
        session.library_name,
        session.library_version,
    )
}

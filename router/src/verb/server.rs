//! Commands about the server: its settings, its slow log and its role.

use slotwise_resp::{Args, Frame, encode};

use super::{EMPTY_ARRAY, array_of, bulk, encoded, integer};
use crate::{
    frontend::Caller,
    route::{Plan, Stop, plan},
    worker::Worker,
};

const DEFAULT_SLOW_ENTRIES: i64 = 10;

pub fn role(_: &mut Worker, _: usize, _: Args<'_>) -> Result<Vec<u8>, Stop> {
    Ok(array_of([bulk("master"), integer(0), EMPTY_ARRAY.to_vec()]))
}

pub fn config_get(
    _: &Worker,
    caller: Caller,
    args: Args<'_>,
    shards: Vec<usize>,
) -> Result<Plan, Stop> {
    Ok(Plan::new(plan::to_each(&shards, args), move |worker, replies| {
        Ok(encoded(|out| {
            encode::map(out, caller.lane.protocol, replies[0].pairs().count());
            for (name, value) in replies[0].pairs() {
                out.extend_from_slice(name.0);
                // A setting that is asked for by name comes back in the client's own spelling.
                match name.text().unwrap_or_default().to_lowercase().as_str() {
                    "databases" => encode::bulk(out, worker.view.map.databases.to_string()),
                    name if is_secret(name) && value.bytes() != Some(b"") => {
                        encode::bulk(out, "********")
                    }
                    _ => out.extend_from_slice(value.0),
                }
            }
        }))
    }))
}

fn is_secret(setting: &str) -> bool {
    ["pass", "password", "auth", "secret", "token"].iter().any(|word| setting.ends_with(word))
}

/// The newest entries of all shards.
pub fn slow_log(_: &Worker, _: Caller, args: Args<'_>, shards: Vec<usize>) -> Result<Plan, Stop> {
    let wanted =
        usize::try_from(args.integer(2).unwrap_or(DEFAULT_SLOW_ENTRIES)).unwrap_or(usize::MAX);
    Ok(Plan::new(plan::to_each(&shards, args), move |_, replies| {
        let mut entries: Vec<Frame<'_>> =
            replies.iter().flat_map(|reply| reply.elements()).collect();
        entries.sort_by_key(|entry| std::cmp::Reverse(entry.element(1).and_then(Frame::integer)));
        Ok(array_of(entries.into_iter().take(wanted)))
    }))
}

pub fn debug(
    worker: &Worker,
    caller: Caller,
    args: Args<'_>,
    shards: Vec<usize>,
) -> Result<Plan, Stop> {
    let refuse = |word, why| {
        Err(format!("ERR DEBUG {word} is not available through Slotwise: {why}").into())
    };
    match args.keyword(1).as_slice() {
        b"object" | b"sdslen" | b"listpack" | b"quicklist" | b"htstats-key" if args.len() > 2 => {
            let slot = worker.view.map.slot_of(caller.lane.db, args.get(2));
            worker.check_slots(&[slot])?;
            Ok(plan::agree(worker, caller, args, vec![worker.view.owner(slot)])?
                .on_slots(vec![slot]))
        }
        b"populate" => refuse("POPULATE", "it would make keys on shards that do not own them"),
        b"protocol" => refuse("PROTOCOL", "it would upset a connection that clients share"),
        _ => plan::agree(worker, caller, args, shards),
    }
}

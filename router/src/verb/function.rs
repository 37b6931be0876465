//! The `FUNCTION` subcommands. They neither show nor touch the library that is the backends' record.

use slotwise_resp::{Args, Frame, Protocol, command, encode};
use slotwise_topology::Record;

use super::{array_of, bulk, encoded, function_dump, integer};
use crate::{
    command::{Effect, Reach},
    frontend::Caller,
    route::{Claim, Plan, Stop, plan},
    task::{Cx, check, results},
    worker::Worker,
};

/// `LOAD` and `DELETE`.
pub fn change(
    worker: &Worker,
    _: Caller,
    args: Args<'_>,
    shards: Vec<usize>,
) -> Result<Plan, Stop> {
    let last = args.get(args.len() - 1);
    if args.is(1, "DELETE") && args.is(2, Record::LIBRARY) {
        return Err("ERR Library not found".into());
    }
    if args.is(1, "LOAD") && function_dump::is_record(last) {
        return Err(format!("ERR the library name '{}' is reserved", Record::LIBRARY).into());
    }
    let shard = worker.view.map.shards[shards[0]].id.clone();
    Ok(Plan::new(plan::to_each(&shards, args), move |worker, replies| {
        worker.hub.scripts.functions_changed(shard);
        Ok(replies[0].0.to_vec())
    }))
}

fn users_libraries(list: Frame<'_>) -> impl Iterator<Item = (&[u8], Frame<'_>)> {
    let named = list
        .elements()
        .filter_map(|library| Some((library.field("library_name")?.bytes()?, library)));
    named.filter(|(name, _)| *name != Record::LIBRARY.as_bytes())
}

pub fn list(_: &Worker, _: Caller, args: Args<'_>, shards: Vec<usize>) -> Result<Plan, Stop> {
    Ok(Plan::new(plan::to_each(&shards, args), |_, replies| {
        Ok(array_of(users_libraries(replies[0]).map(|(_, library)| library)))
    }))
}

pub fn dump(_: &Worker, _: Caller, args: Args<'_>, shards: Vec<usize>) -> Result<Plan, Stop> {
    Ok(Plan::new(plan::to_each(&shards, args), |_, replies| {
        let payload = replies[0].bytes().and_then(function_dump::without_record);
        payload.map(bulk).ok_or_else(|| {
            "ERR the backend's function dump has a format that Slotwise does not know".into()
        })
    }))
}

pub fn stats(_: &Worker, caller: Caller, args: Args<'_>, shards: Vec<usize>) -> Result<Plan, Stop> {
    let parts = vec![
        (shards[0], args.frame().to_vec()),
        (shards[0], command!["FUNCTION", "LIST", "LIBRARYNAME", Record::LIBRARY]),
    ];
    Ok(Plan::new(parts, move |_, replies| {
        let ours = replies[1].elements().count() as i64;
        let lessen = |counts: Frame<'_>| {
            rewritten(counts, caller.lane.protocol, None, &|count| {
                integer(count.integer().unwrap_or(ours) - ours)
            })
        };
        let engines =
            |engines: Frame<'_>| rewritten(engines, caller.lane.protocol, Some("LUA"), &lessen);
        Ok(rewritten(replies[0], caller.lane.protocol, Some("engines"), &engines))
    }))
}

/// The map with the value of `field`, or of every field, passed through `change`.
fn rewritten(
    map: Frame<'_>,
    protocol: Protocol,
    field: Option<&str>,
    change: &dyn Fn(Frame<'_>) -> Vec<u8>,
) -> Vec<u8> {
    encoded(|out| {
        encode::map(out, protocol, map.pairs().count());
        for (name, value) in map.pairs() {
            out.extend_from_slice(name.0);
            out.extend(if field.is_none() || name.text() == field {
                change(value)
            } else {
                value.0.to_vec()
            });
        }
    })
}

pub fn flush(worker: &mut Worker, c: usize, args: Args<'_>) -> Result<(), Stop> {
    if args.len() > 3 || (args.len() == 3 && !args.is(2, "SYNC") && !args.is(2, "ASYNC")) {
        return Err("ERR FUNCTION FLUSH only supports SYNC|ASYNC option".into());
    }
    replace_all(worker, c, true, None)
}

pub fn restore(worker: &mut Worker, c: usize, args: Args<'_>) -> Result<(), Stop> {
    let payload = function_dump::without_record(args.get(2))
        .ok_or("ERR payload version or checksum are wrong")?;
    let flushes = args.len() == 4 && args.is(3, "FLUSH");
    let mut arguments: Vec<&[u8]> =
        args.from(0).take(if flushes { 3 } else { args.len() }).collect();
    arguments[2] = &payload;
    replace_all(worker, c, flushes, Some(encoded(|out| encode::command(out, &arguments))))
}

/// On every shard, atomically: deletes the users' libraries if `flushes`, then runs `then`.
fn replace_all(
    worker: &mut Worker,
    c: usize,
    flushes: bool,
    then: Option<Vec<u8>>,
) -> Result<(), Stop> {
    worker.drain_first(c)?;
    let (shards, mut claim) =
        (worker.reach(worker.clients[c].session.caller, Reach::Every)?, Claim::whole());
    let admitted = worker.admit(c, &mut claim, shards.iter().copied())?.all_reachable()?;
    worker.spawn(c, Some(claim), |cx: Cx| async move {
        let list = |&shard: &usize| {
            cx.with(|worker, c| {
                worker.ask(c, &admitted.link(shard), &command!["FUNCTION", "LIST"], 1, Effect::Look)
            })
        };
        let lists = cx.replies(shards.iter().map(list).collect::<Vec<_>>()).await;
        check(&lists)?;
        let tickets = shards.iter().zip(&lists).map(|(&shard, list)| {
            let deletes = users_libraries(list.frame())
                .filter(|_| flushes)
                .map(|(name, _)| command!["FUNCTION", "DELETE", name]);
            let commands: Vec<Vec<u8>> = deletes.chain(then.clone()).collect();
            cx.with(|worker, c| {
                worker.ask_atomically(
                    c,
                    &admitted.link(shard),
                    &commands.concat(),
                    commands.len(),
                    Effect::Change,
                )
            })
        });
        let replies = cx.replies(tickets.collect::<Vec<_>>()).await;
        cx.with(|worker, _| {
            worker.hub.scripts.functions_changed(admitted.view.map.shards[shards[0]].id.clone())
        });
        for reply in &replies {
            results(reply)?
                .last()
                .filter(|_| then.is_some())
                .and_then(|result| result.error())
                .map_or(Ok(()), Err)?;
        }
        Ok(encode::OK.to_vec())
    });
    Ok(())
}

//! The `SCRIPT` subcommands.

use futures_util::future::join_all;
use slotwise_resp::{Args, Error, Protocol, Reply};
use slotwise_topology::Endpoint;

use super::{array_of, integer};
use crate::{
    command::Reach,
    frontend::Caller,
    hub::Hub,
    route::{Plan, Stop, plan},
    scripts::{parse_sha, sha_of},
    task::{Ticket, error_frame},
    worker::Worker,
};

/// A shard that is down does not stop the others from having the script, and gets it later.
pub fn load(worker: &Worker, caller: Caller, args: Args<'_>, _: Vec<usize>) -> Result<Plan, Stop> {
    let body = args.get(2).to_vec();
    Ok(Plan::new(
        plan::to_each(&worker.reach(caller, Reach::Reachable)?, args),
        move |worker, replies| {
            worker.hub.scripts.remember(sha_of(&body), &body);
            Ok(replies[0].0.to_vec())
        },
    ))
}

/// A script that one shard has works on all, if the router can load it on the others.
pub fn exists(
    worker: &Worker,
    caller: Caller,
    args: Args<'_>,
    _: Vec<usize>,
) -> Result<Plan, Stop> {
    let known: Vec<bool> = args
        .from(2)
        .map(|sha| parse_sha(sha).is_some_and(|sha| worker.hub.scripts.body(&sha).is_some()))
        .collect();
    Ok(Plan::new(
        plan::to_each(&worker.reach(caller, Reach::Reachable)?, args),
        move |_, replies| {
            let mut shards: Vec<_> = replies.iter().map(|reply| reply.elements()).collect();
            Ok(array_of(known.into_iter().map(|known| {
                let having = shards
                    .iter_mut()
                    .filter_map(Iterator::next)
                    .filter(|has| has.integer() == Some(1))
                    .count();
                integer(having == replies.len() || (known && having > 0))
            })))
        },
    ))
}

pub fn flush(_: &Worker, _: Caller, args: Args<'_>, shards: Vec<usize>) -> Result<Plan, Stop> {
    Ok(Plan::new(plan::to_each(&shards, args), |worker, replies| {
        worker.hub.scripts.flush();
        Ok(replies[0].0.to_vec())
    }))
}

/// The shared connection is stuck behind the script, so this goes on connections of its own.
pub fn kill(worker: &mut Worker, c: usize, args: Args<'_>) -> Result<(), Stop> {
    worker.drain_first(c)?;
    let shards = worker.reach(worker.clients[c].session.caller, Reach::Every)?;
    let primaries: Vec<Endpoint> =
        shards.into_iter().map(|shard| worker.view.map.shards[shard].primary.clone()).collect();
    let (hub, index, command) = (worker.hub.clone(), worker.index, args.frame().to_vec());
    worker.spawn(c, None, |cx| async move {
        let ticket = cx.with(|worker, _| worker.serial());
        hub.runtime.clone().spawn(async move {
            let reply = kill_on_all(&hub, &primaries, &command).await;
            hub.workers[index].send(move |worker| worker.answer(c, ticket, reply));
        });
        Ok(cx.reply(Ticket(ticket)).await.0.into())
    });
    Ok(())
}

/// A success if there was one; else the error that says most.
async fn kill_on_all(hub: &Hub, primaries: &[Endpoint], command: &[u8]) -> Reply {
    let calls = primaries.iter().map(|primary| async move {
        match async { hub.connect(primary, Protocol::Resp2).await?.call(command).await }.await {
            Ok(reply) => (0, reply),
            Err(Error::Refused(error)) => {
                (1 + u8::from(error.starts_with("NOTBUSY")) * 2, Reply(error_frame(&error).into()))
            }
            Err(error) => {
                (2, Reply(error_frame(&format!("ERR {primary} is unreachable: {error}")).into()))
            }
        }
    });
    join_all(calls)
        .await
        .into_iter()
        .min_by_key(|(rank, _)| *rank)
        .map_or_else(|| Reply(slotwise_resp::encode::OK.into()), |(_, reply)| reply)
}

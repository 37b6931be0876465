//! `WAIT`: the least count of replicas over the shards that the client has written to.

use slotwise_resp::{Args, command};
use slotwise_topology::names::INTERNAL_PREFIX;

use super::{blocking::await_blocked, integer};
use crate::{
    backend::{LinkRef, Use},
    command::{Effect, Reach},
    route::Stop,
    task::check,
    worker::Worker,
};

pub fn alone(worker: &mut Worker, c: usize, args: Args<'_>) -> Result<(), Stop> {
    worker.drain_first(c)?;
    let links = borrow_links(worker, c)?;
    let deadline = args
        .integer(2)
        .filter(|ms| (1..1 << 40).contains(ms))
        .map(|ms| worker.now + ms.unsigned_abs() * 1000);
    // `WAIT` counts only for its own connection's writes. A message to nobody is replicated like
    // one, and after all that the client has written.
    let commands =
        [command!["SPUBLISH", format!("{INTERNAL_PREFIX}wait"), ""], args.frame().to_vec()]
            .concat();
    worker.spawn(c, None, |cx| async move {
        let ask = |&link: &LinkRef| {
            (
                link,
                cx.with(|worker, c| {
                    worker.ask_and_block(c, link, &commands, 2, Effect::Look, deadline)
                }),
            )
        };
        let mut replies = Vec::new();
        for (link, ticket) in links.iter().map(ask).collect::<Vec<_>>() {
            replies.push(await_blocked(&cx, link, ticket, |_| false).await.0);
            cx.with(|worker, _| worker.give_back(link));
        }
        check(&replies)?;
        Ok(integer(replies.iter().filter_map(|reply| reply.frame().integer()).min().unwrap_or(0)))
    });
    worker.mark_blocked(c);
    Ok(())
}

fn borrow_links(worker: &mut Worker, c: usize) -> Result<Vec<LinkRef>, Stop> {
    let session = &worker.clients[c].session;
    let (caller, wrote_to) = (session.caller, session.wrote_to);
    let mut shards: Vec<usize> = (0..worker.shards.len())
        .filter(|&shard| worker.shards[shard].bit & wrote_to != 0)
        .collect();
    if shards.is_empty() {
        shards = worker.reach(caller, Reach::Data)?;
    }
    let (mut links, mut stopped) = (Vec::new(), None);
    for shard in shards {
        match worker
            .check_shard(shard)
            .and_then(|()| worker.take_link(worker.shards[shard].primary, caller.lane, Use::Lent))
        {
            Ok(l) => links.push(worker.link_ref(l)),
            Err(stop) => stopped = Some(stop),
        }
    }
    let Some(stop) = stopped else { return Ok(links) };
    links.into_iter().for_each(|link| worker.make_idle(link));
    Err(stop)
}

//! `SUBSCRIBE`, `UNSUBSCRIBE` and their forms for patterns and shard channels. A client gets its
//! confirmation only when the backends have taken the change.

use slotwise_resp::{Args, Reply, command, encode};

use super::audience::{Kind, Subscriptions};
use crate::{
    backend::{Lane, Use},
    command::Effect,
    route::Stop,
    task::{Cx, Ticket, check},
    worker::{SECOND, Worker},
};

const MOST_SUBSCRIPTIONS: usize = 1_000_000;

fn kind_of(args: Args<'_>) -> Kind {
    match args.get(0).to_ascii_lowercase().as_slice() {
        [b'p', ..] => Kind::Pattern,
        b"ssubscribe" | b"sunsubscribe" => Kind::ShardChannel,
        _ => Kind::Channel,
    }
}

fn confirm(
    worker: &Worker,
    c: usize,
    kind: Kind,
    verb: &str,
    name: Option<&[u8]>,
    out: &mut Vec<u8>,
) {
    let (client, protocol) = (&worker.clients[c], worker.clients[c].session.protocol());
    let [channels, patterns, shard_channels] = client
        .subscriptions
        .as_ref()
        .map(|subscriptions| subscriptions.counts())
        .unwrap_or_default();
    encode::push(out, protocol, 3);
    encode::bulk(out, format!("{}{verb}", kind.prefix()));
    match name {
        Some(name) => encode::bulk(out, name),
        None => out.extend_from_slice(encode::null(protocol)),
    }
    encode::integer(
        out,
        if kind == Kind::ShardChannel { shard_channels } else { channels + patterns } as i64,
    );
}

pub fn subscribe(worker: &mut Worker, c: usize, args: Args<'_>) -> Result<(), Stop> {
    worker.drain_first(c)?;
    let home = worker.shards[worker.home()?].primary;
    let known = worker.clients[c].subscriptions.as_deref();
    if known.map_or(0, |known| known.counts().iter().sum()) + args.len() - 1 > MOST_SUBSCRIPTIONS {
        return Err(format!(
            "ERR a connection can have at most {MOST_SUBSCRIPTIONS} subscriptions"
        )
        .into());
    }
    let own = known.and_then(|known| worker.resolve(known.link?));
    worker.open_feeds()?;
    let l = own.map_or_else(|| worker.take_link(home, Lane::PUSHES, Use::Subscriber(c)), Ok)?;
    let (kind, link, names) =
        (kind_of(args), worker.link_ref(l), args.from(1).map(<[u8]>::to_vec).collect::<Vec<_>>());
    let (mut confirmations, mut unheard) = (Vec::new(), Vec::new());
    worker.audience.subscribers.insert(c);
    for name in &names {
        let subscriptions = worker.clients[c].subscriptions.get_or_insert_default();
        subscriptions.link = Some(link);
        subscriptions.names[kind as usize].insert(name.clone());
        unheard.extend(worker.audience.join(c, kind, name).then(|| name.clone()));
        confirm(worker, c, kind, "subscribe", Some(name), &mut confirmations);
    }
    worker.tell(l, kind, "subscribe", &names);
    worker.feeds().into_iter().for_each(|feed| worker.tell(feed, kind, "subscribe", &unheard));
    worker.spawn(c, None, |cx| async move { catch_up(&cx).await.map(|()| confirmations) });
    worker.task(c).place = Some(worker.clients[c].replies.reserve());
    Ok(())
}

pub fn unsubscribe(worker: &mut Worker, c: usize, args: Args<'_>) -> Result<(), Stop> {
    worker.drain_first(c)?;
    let (kind, known) = (kind_of(args), worker.clients[c].subscriptions.as_deref());
    let names: Vec<Vec<u8>> = match known {
        Some(known) if args.len() == 1 => known.names[kind as usize].iter().cloned().collect(),
        _ => args.from(1).map(<[u8]>::to_vec).collect(),
    };
    if let Some(known) = known {
        // A subscriber that is on its way to a new home waits here for the hold to end.
        let own = known.link.and_then(|link| worker.resolve(link));
        worker.home()?;
        own.into_iter().for_each(|l| worker.tell(l, kind, "unsubscribe", &names));
    }
    worker.spawn(c, None, |cx| async move {
        // Messages that were published before this still come first.
        catch_up(&cx).await?;
        Ok(cx.with(|worker, c| {
            let mut confirmations = Vec::new();
            for name in &names {
                worker.forget(c, kind, name);
                confirm(worker, c, kind, "unsubscribe", Some(name), &mut confirmations);
            }
            if names.is_empty() {
                confirm(worker, c, kind, "unsubscribe", None, &mut confirmations);
            }
            if let Some(ended) = worker.clients[c]
                .subscriptions
                .take_if(|subscriptions| subscriptions.counts() == [0; 3])
            {
                worker.audience.subscribers.remove(&c);
                ended.link.into_iter().for_each(|link| worker.give_back(link));
            }
            confirmations
        }))
    });
    Ok(())
}

/// Waits until the client's own connection has answered all that was sent on it, and for a moment
/// the feeds too: one stalled shard should not keep everybody from subscribing.
async fn catch_up(cx: &Cx) -> Result<(), String> {
    let Some(own) = cx.with(|worker, c| worker.clients[c].subscriptions.as_ref()?.link) else {
        return Ok(());
    };
    let ping =
        |link| cx.with(|worker, c| worker.ask(c, &Ok(link), &command!["PING"], 1, Effect::Look));
    let (feeds, deadline) = cx.with(|worker, _| {
        (
            worker.feeds().into_iter().map(|l| worker.link_ref(l)).collect::<Vec<_>>(),
            worker.now + SECOND,
        )
    });
    let (own, feeds): (Ticket, Vec<Ticket>) = (ping(own), feeds.into_iter().map(ping).collect());
    let reply: Reply = cx.reply(own).await;
    for ticket in feeds {
        cx.until(Some(deadline), |worker, c| worker.take_answer(c, ticket)).await;
    }
    check(&[reply])
}

impl Worker {
    fn forget(&mut self, c: usize, kind: Kind, name: &[u8]) {
        if let Some(subscriptions) = &mut self.clients[c].subscriptions {
            subscriptions.names[kind as usize].remove(name);
        }
        if self.audience.leave(c, kind, name) {
            self.feeds()
                .into_iter()
                .for_each(|feed| self.tell(feed, kind, "unsubscribe", &[name.to_vec()]));
        }
    }

    pub fn unsubscribe_all(&mut self, c: usize) {
        let Some(subscriptions) = self.clients[c].subscriptions.take() else { return };
        let Subscriptions { names, link } = *subscriptions;
        self.audience.subscribers.remove(&c);
        for (kind, names) in Kind::ALL.into_iter().zip(names) {
            names.iter().for_each(|name| self.forget(c, kind, name));
        }
        if let Some(l) = link.and_then(|link| self.resolve(link)) {
            self.close_link(l, "was not needed");
        }
    }
}

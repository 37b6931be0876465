//! `SUBSCRIBE`, `UNSUBSCRIBE` and their forms for patterns and shard channels.
//!
//! Each goes to the backends in the turn in which it is read, because clients such as Celery count
//! on it without reading its confirmation. Only that waits, for the answer to a `PING` behind it.

use slotwise_resp::{Args, Frame, command, encode};

use super::audience::{Kind, Subscriptions};
use crate::{
    backend::{Lane, Pending, Recipient, Use},
    route::{ALWAYS_ACCEPTED_BYTES, Obstacle, Stop},
    worker::Worker,
};

const MOST_SUBSCRIPTIONS: usize = 1_000_000;

fn kind_of(args: Args<'_>) -> Kind {
    match args.keyword(0).as_slice() {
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
    let [channels, patterns, shard_channels] =
        client.subscriptions.as_deref().map(Subscriptions::counts).unwrap_or_default();
    let count = if kind == Kind::ShardChannel { shard_channels } else { channels + patterns };
    encode::push(out, protocol, 3);
    encode::bulk(out, format!("{}{verb}", kind.prefix()));
    match name {
        Some(name) => encode::bulk(out, name),
        None => out.extend_from_slice(encode::null(protocol)),
    }
    encode::integer(out, count as i64);
}

/// The client's connection to the home shard, if it has subscriptions or is owed confirmations.
fn own_link(worker: &Worker, c: usize) -> Result<Option<usize>, Stop> {
    let client = &worker.clients[c];
    let known = client.subscriptions.as_deref();
    // Confirmations stay at the front of its replies, so that messages can be put in between.
    if client.replies.waiting() as usize > known.map_or(0, |known| known.confirmations.len()) {
        return Err(Stop::Drain);
    }
    let Some(known) = known else { return Ok(None) };
    let home = worker.shards[worker.home()?].primary;
    let moving = || Stop::Wait(Obstacle::Dial(worker.backends[home].title()));
    known.link.and_then(|link| worker.resolve(link)).map(Some).ok_or_else(moving)
}

pub fn subscribe(worker: &mut Worker, c: usize, args: Args<'_>) -> Result<(), Stop> {
    let own = own_link(worker, c)?;
    let known = worker.clients[c].subscriptions.as_deref();
    if known.map_or(0, |known| known.counts().iter().sum()) + args.len() - 1 > MOST_SUBSCRIPTIONS {
        let why = format!("ERR a connection can have at most {MOST_SUBSCRIPTIONS} subscriptions");
        return Err(why.into());
    }
    if args.from(1).any(|name| name.len() > ALWAYS_ACCEPTED_BYTES) {
        return Err("ERR a channel or pattern can be at most 1 MB long".into());
    }
    let home = worker.shards[worker.home()?].primary;
    worker.open_feeds()?;
    let l = own.map_or_else(|| worker.take_link(home, Lane::PUSHES, Use::Subscriber(c)), Ok)?;
    let (kind, link) = (kind_of(args), worker.link_ref(l));
    let names: Vec<Vec<u8>> = args.from(1).map(<[u8]>::to_vec).collect();
    let (mut confirmation, mut unheard) = (Vec::new(), Vec::new());
    worker.audience.subscribers.insert(c);
    for name in &names {
        let subscriptions = worker.clients[c].subscriptions.get_or_insert_default();
        subscriptions.link = Some(link);
        subscriptions.names[kind as usize].insert(name.clone());
        unheard.extend(worker.audience.join(c, kind, name).then(|| name.clone()));
        confirm(worker, c, kind, "subscribe", Some(name), &mut confirmation);
    }
    worker.feeds().into_iter().for_each(|feed| worker.tell(feed, kind, "subscribe", &unheard));
    worker.tell(l, kind, "subscribe", &names);
    worker.confirm_later(c, l, confirmation);
    Ok(())
}

pub fn unsubscribe(worker: &mut Worker, c: usize, args: Args<'_>) -> Result<(), Stop> {
    let (own, kind) = (own_link(worker, c)?, kind_of(args));
    let names: Vec<Vec<u8>> = match &worker.clients[c].subscriptions {
        Some(known) if args.len() == 1 => known.names[kind as usize].iter().cloned().collect(),
        _ => args.from(1).map(<[u8]>::to_vec).collect(),
    };
    let (mut confirmation, mut dropped) = (Vec::new(), Vec::new());
    if names.is_empty() {
        confirm(worker, c, kind, "unsubscribe", None, &mut confirmation);
    }
    for name in names {
        let known = worker.clients[c].subscriptions.as_mut();
        let had = known.is_some_and(|known| known.names[kind as usize].remove(&name));
        confirm(worker, c, kind, "unsubscribe", Some(&name), &mut confirmation);
        dropped.extend(had.then_some(name));
    }
    let Some(l) = own else {
        worker.answer_here(c, &confirmation);
        return Ok(());
    };
    worker.tell(l, kind, "unsubscribe", &dropped);
    worker.stop_listening(c, kind, dropped);
    worker.confirm_later(c, l, confirmation);
    Ok(())
}

impl Worker {
    fn confirm_later(&mut self, c: usize, l: usize, confirmation: Vec<u8>) {
        let client = &mut self.clients[c];
        client.subscriptions.get_or_insert_default().confirmations.push_back(confirmation);
        let pending = Pending {
            recipient: Recipient::Subscriber,
            client: c as u32,
            number: client.replies.reserve(),
            command: client.session.last_command.map_or(0, |command| command.id),
            ..Pending::NOBODY
        };
        self.send(l, &command!["PING"], pending);
    }

    /// The home shard has answered the `PING` behind the client's oldest unconfirmed change.
    pub fn confirm_now(&mut self, c: usize, number: u64, answer: Frame<'_>) {
        let subscriptions = &mut self.clients[c].subscriptions;
        let confirmation = subscriptions.as_mut().and_then(|own| own.confirmations.pop_front());
        let ended = subscriptions.take_if(|own| own.confirmations.is_empty() && own.is_empty());
        let confirmation = confirmation.filter(|_| !answer.is_error());
        self.fill_reply(c, number, confirmation.as_deref().unwrap_or(answer.0));
        if let Some(ended) = ended {
            self.audience.remove(c);
            ended.link.into_iter().for_each(|link| self.give_back(link));
        }
    }

    fn stop_listening(&mut self, c: usize, kind: Kind, mut names: Vec<Vec<u8>>) {
        names.retain(|name| self.audience.leave(c, kind, name));
        self.feeds().into_iter().for_each(|feed| self.tell(feed, kind, "unsubscribe", &names));
    }

    pub fn unsubscribe_all(&mut self, c: usize) {
        let Some(subscriptions) = self.clients[c].subscriptions.take() else { return };
        self.audience.remove(c);
        for (kind, names) in Kind::ALL.into_iter().zip(subscriptions.names) {
            self.stop_listening(c, kind, names.into_iter().collect());
        }
        if let Some(l) = subscriptions.link.and_then(|link| self.resolve(link)) {
            self.close_link(l, "was not needed");
        }
    }
}

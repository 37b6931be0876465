//! `WATCH`: the client borrows a connection to the slot's shard until `EXEC`.

use slotwise_resp::{Args, command, encode};
use slotwise_topology::Slot;

use crate::{
    backend::{LinkRef, Pending, Use},
    command::Effect,
    route::{Claim, Stop, cross_slot},
    task::error_frame,
    worker::Worker,
};

pub struct Watch {
    pub slot: Slot,
    /// Once this has closed, changes may have gone unseen, and `EXEC` aborts.
    pub link: LinkRef,
    db: u32,
    was_pinned: bool,
}

pub fn watch(worker: &mut Worker, c: usize, args: Args<'_>) -> Result<(), Stop> {
    if worker.clients[c].multi.is_some() {
        worker.answer_here(c, &error_frame("ERR WATCH inside MULTI is not allowed"));
        return Ok(());
    }
    worker.drain_first(c)?;
    let (client, map) = (&worker.clients[c], &worker.view.map);
    let (lane, held) =
        (client.session.caller.lane, client.watch.as_ref().map(|watch| (watch.slot, watch.link)));
    let slot = held.map_or(map.slot_of(lane.db, args.get(1)), |(slot, _)| slot);
    if args.from(1).any(|key| map.slot_of(lane.db, key) != slot) {
        return Err(cross_slot());
    }
    let was_pinned = map.pinned.contains_key(&lane.db);
    worker.redirect(c, slot)?;
    let mut claim = Claim::on(vec![slot], false);
    worker.admit(c, &mut claim, [])?;
    let link = match held {
        Some((_, link)) => link,
        None => {
            let l = worker.take_link(
                worker.shards[worker.view.owner(slot)].primary,
                lane,
                Use::Lent,
            )?;
            let link = worker.link_ref(l);
            worker.clients[c].watch = Some(Box::new(Watch { slot, link, db: lane.db, was_pinned }));
            link
        }
    };
    let Some(l) = worker.resolve(link) else {
        worker.answer_here(c, encode::OK);
        return Ok(());
    };
    // The client may have selected another database since its first `WATCH`.
    let select = |db: u32| command!["SELECT", db.to_string()];
    let (commands, count) = match worker.links[l].lane.db {
        db if db == lane.db => (args.frame().to_vec(), 1),
        db => ([select(lane.db), args.frame().to_vec(), select(db)].concat(), 3),
    };
    worker.spawn(c, Some(claim), |cx| async move {
        let ticket = cx.with(|worker, c| worker.ask(c, &Ok(link), &commands, count, Effect::Look));
        Ok(cx.reply(ticket).await.0.into())
    });
    Ok(())
}

pub fn unwatch(worker: &mut Worker, c: usize, _: Args<'_>) -> Result<Vec<u8>, Stop> {
    worker.unwatch(c);
    Ok(encode::OK.to_vec())
}

impl Worker {
    pub fn unwatch(&mut self, c: usize) {
        let Some(watch) = self.clients[c].watch.take() else { return };
        let Some(l) = self.resolve(watch.link) else { return };
        if self.clients[c].task.is_some() {
            // Its `WATCH` may not have been sent yet.
            return self.close_link(l, "was not needed");
        }
        self.send(l, &command!["UNWATCH"], Pending::NOBODY);
        self.give_back(watch.link);
    }

    /// Breaks the client's watch if, in the new view, its keys are served elsewhere.
    pub fn check_watch(&mut self, c: usize) {
        let Some(watch) = &self.clients[c].watch else { return };
        let Some(l) = self.resolve(watch.link) else { return };
        let same_owner =
            self.backends[self.links[l].backend].index == Some(self.view.owner(watch.slot));
        if !same_owner || self.view.map.pinned.contains_key(&watch.db) != watch.was_pinned {
            self.close_link(l, "no longer has the watched keys");
        }
    }
}

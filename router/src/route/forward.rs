//! The common case: a command goes to one shard as it is, and its reply comes back as it is.

use slotwise_resp::Args;
use slotwise_topology::Slot;

use super::{Obstacle, Stop};
use crate::{
    backend::{Pending, Recipient},
    command::{Command, Effect, Keys, Route},
    copies::Lookup,
    worker::Worker,
};

/// Redis's lowest possible `proto-max-bulk-len`.
pub const ALWAYS_ACCEPTED_BYTES: usize = 1 << 20;

impl Worker {
    #[inline]
    pub(super) fn forward(
        &mut self,
        c: usize,
        command: &'static Command,
        args: Args<'_>,
        slot: Slot,
        key: Option<&[u8]>,
    ) -> Result<(), Stop> {
        self.redirect(c, slot)?;
        if self.view.held.contains(slot) {
            return Err(Stop::Wait(Obstacle::Slot(slot)));
        }
        let shard = self.view.owner(slot);
        let mut l = self.link_for(c, shard, command.effect)?;
        self.check_value_sizes(l, args)?;
        if let Some(key) = key {
            self.tally.sample(self.clients[c].session.caller.lane.db, key);
        }
        let mut recipient = Recipient::Client;
        if self.copies.covers(slot) {
            match command.effect {
                Effect::Write if command.keys == Keys::First => self.copies.drop_key(key),
                Effect::Write => self.copies.drop_slot(slot),
                Effect::Steady => match self.look_up_copy(c, shard, args) {
                    Lookup::Answered => return Ok(()),
                    Lookup::Wanted => {
                        (recipient, l) =
                            (Recipient::ClientAndCopy, self.link_for(c, shard, Effect::Look)?)
                    }
                    Lookup::Missed => {}
                },
                _ => {}
            }
        }
        if let Route::Script(script) = command.route {
            self.prepare_script(l, script, args);
        }
        self.tally.count_request(slot, args.frame().len());
        self.write(l, args.frame());
        self.expect_for_client(c, l, command, slot, recipient);
        Ok(())
    }

    /// The shared connection to the shard's primary, or to a replica if that may answer.
    #[inline]
    pub(super) fn link_for(
        &mut self,
        c: usize,
        shard: usize,
        effect: Effect,
    ) -> Result<usize, Stop> {
        let client = &self.clients[c];
        let replica_reads_done = client.replies.has_passed(client.session.after_replica_read);
        let primary = self.shared_link(self.shards[shard].primary, client.session.caller.lane)?;
        match effect {
            Effect::Read | Effect::Steady if self.may_read_replicas(c, shard) => {
                Ok(self.replica_link(c, shard).unwrap_or(primary))
            }
            Effect::Write if !replica_reads_done => Err(Stop::Drain),
            _ => Ok(primary),
        }
    }

    /// Reserves the client's place for the reply to what has just been written to `l`.
    #[inline]
    pub(super) fn expect_for_client(
        &mut self,
        c: usize,
        l: usize,
        command: &Command,
        slot: Slot,
        recipient: Recipient,
    ) {
        let (client, backend) = (&mut self.clients[c], &self.backends[self.links[l].backend]);
        let number = client.replies.reserve();
        let writes = command.effect == Effect::Write;
        if writes {
            client.session.after_write = number + 1;
            self.note_write(c, backend.index);
        } else if !backend.primary {
            client.session.after_replica_read = number + 1;
        }
        let needs_quorum = writes && self.needs_quorum();
        self.expect(
            l,
            Pending {
                recipient,
                client: c as u32,
                number,
                sent_at: 0,
                slot,
                command: command.id,
                needs_quorum,
            },
        );
    }

    #[inline]
    pub fn note_write(&mut self, c: usize, shard: Option<usize>) {
        let session = &mut self.clients[c].session;
        session.wrote_at = Some(self.now);
        session.wrote_to |= shard.map_or(0, |shard| self.shards[shard].bit);
    }

    /// A backend would close the shared connection on a value above its own limit.
    #[inline]
    pub fn check_value_sizes(&self, l: usize, args: Args<'_>) -> Result<(), Stop> {
        if args.frame().len() <= ALWAYS_ACCEPTED_BYTES {
            return Ok(());
        }
        Ok(self.check_value_size(l, args.from(0).map(<[u8]>::len).max().unwrap_or(0))?)
    }

    pub fn check_value_size(&self, l: usize, length: usize) -> Result<(), String> {
        let link = &self.links[l];
        if length <= link.value_bytes {
            return Ok(());
        }
        let (title, limit) = (self.backends[link.backend].title(), link.value_bytes);
        Err(format!(
            "ERR a value of {length} bytes is above the proto-max-bulk-len of {title}, \
             which is {limit}"
        ))
    }

    pub(super) fn publish(
        &mut self,
        c: usize,
        command: &'static Command,
        args: Args<'_>,
    ) -> Result<(), Stop> {
        // Whoever gets the message must be able to read what was written before it.
        let client = &self.clients[c];
        if !client.replies.has_passed(client.session.after_write) {
            return Err(Stop::Drain);
        }
        let l = self.link_for(c, self.home()?, command.effect)?;
        self.check_value_sizes(l, args)?;
        self.write(l, args.frame());
        self.expect_for_client(c, l, command, Slot::FIRST, Recipient::Publisher);
        Ok(())
    }

    /// The shard where all pub/sub meets.
    pub fn home(&self) -> Result<usize, Stop> {
        self.check_shard(0).map(|()| 0)
    }

    pub fn check_shard(&self, shard: usize) -> Result<(), Stop> {
        match self.view.map.shards.get(shard) {
            Some(shard) if shard.held => Err(Stop::Wait(Obstacle::Shard(shard.id.clone()))),
            Some(_) => Ok(()),
            None => Err(Stop::Wait(Obstacle::Keyspace)),
        }
    }
}

//! A connection to a shard's primary, whose errors name the shard.

use std::time::Duration;

use slotwise_resp::{Connection, Error, Reply, command, encode};
use slotwise_topology::{Address, Endpoint, Map, Shard, ShardId};
use tokio::time::Instant;

use super::Failure;
use crate::{
    backend::{
        Info, Writer,
        followers::{Followers, Position},
    },
    plane::Plane,
    problem::counted,
};

/// How long replicas get to catch up while no client waits.
const REPLICA_PATIENCE: Duration = Duration::from_secs(10);

pub struct Peer {
    pub shard: ShardId,
    pub primary: Endpoint,
    /// `shard s1 (host:port)`.
    pub label: String,
    writer: Writer,
    db: u32,
    /// Commands not yet sent.
    out: Vec<u8>,
    /// Replies that come first, and that matter only if they are errors.
    unchecked: usize,
    followers: Followers,
}

impl Peer {
    pub async fn open(plane: &Plane, id: &ShardId) -> Result<Self, Failure> {
        let map = plane.map();
        let shard =
            map.shard(id).ok_or(Failure::Lasting(format!("shard {id} has been removed")))?;
        let label = format!("shard {id} ({})", shard.primary);
        let writer = plane.backends.writer(&shard.primary).await;
        Ok(Self {
            shard: id.clone(),
            primary: shard.primary.clone(),
            writer: writer.map_err(|error| Failure::at(&label, error))?,
            label,
            db: 0,
            out: Vec::new(),
            unchecked: 0,
            followers: Followers::default(),
        })
    }

    pub fn failure(&self, error: Error) -> Failure {
        Failure::at(&self.label, error)
    }

    /// For use while nothing is queued or outstanding.
    pub fn connection(&mut self) -> &mut Connection {
        &mut self.writer
    }

    /// The shard in `map`, provided that this is still its primary.
    pub fn shard_in<'a>(&self, map: &'a Map) -> Result<&'a Shard, Failure> {
        let same = map.shard(&self.shard).filter(|shard| shard.primary == self.primary);
        same.ok_or_else(|| Failure::Passing(format!("{} has a new primary", self.label)))
    }

    pub fn select(&mut self, db: u32) {
        if std::mem::replace(&mut self.db, db) != db {
            self.queue(&[b"SELECT", itoa::Buffer::new().format(db).as_bytes()]);
        }
    }

    /// Queues a command whose reply is only checked. No reply may be waiting to be read.
    pub fn queue(&mut self, arguments: &[&[u8]]) {
        encode::command(&mut self.out, arguments);
        self.unchecked += 1;
    }

    /// Like [`Self::queue`], with `count` more arguments that are already encoded.
    pub fn queue_with(&mut self, head: &[&[u8]], count: usize, encoded: &[u8]) {
        self.ask_with(head, count, encoded);
        self.unchecked += 1;
    }

    /// Queues a command whose reply the caller takes with [`Self::reply`].
    pub fn ask(&mut self, arguments: &[&[u8]]) {
        encode::command(&mut self.out, arguments);
    }

    pub fn ask_with(&mut self, head: &[&[u8]], count: usize, encoded: &[u8]) {
        encode::array(&mut self.out, head.len() + count);
        head.iter().for_each(|word| encode::bulk(&mut self.out, word));
        self.out.extend_from_slice(encoded);
    }

    /// Sends what is queued, without waiting for the server.
    pub async fn send(&mut self) -> Result<(), Failure> {
        if !self.out.is_empty() {
            self.writer.send(&self.out).await.map_err(|error| self.failure(error))?;
            self.out.clear();
        }
        Ok(())
    }

    /// Waits until the server has run all that is queued.
    pub async fn settle(&mut self) -> Result<(), Failure> {
        self.send().await?;
        let mut outcome = Ok(());
        while self.unchecked > 0 {
            let reply = self.writer.receive().await.map_err(|error| self.failure(error))?;
            self.unchecked -= 1;
            outcome = outcome.and_then(|()| self.checked(reply).map(drop));
        }
        outcome
    }

    /// The next reply, which may be an error.
    pub async fn reply_or_error(&mut self) -> Result<Reply, Failure> {
        if self.unchecked > 0 || !self.out.is_empty() {
            self.settle().await?;
        }
        self.writer.receive().await.map_err(|error| self.failure(error))
    }

    pub async fn reply(&mut self) -> Result<Reply, Failure> {
        let reply = self.reply_or_error().await?;
        self.checked(reply)
    }

    pub fn checked(&self, reply: Reply) -> Result<Reply, Failure> {
        reply.frame().error().map_or(Ok(reply), |text| Err(self.failure(Error::Refused(text))))
    }

    pub async fn call(&mut self, arguments: &[&[u8]]) -> Result<Reply, Failure> {
        self.ask(arguments);
        self.reply().await
    }

    pub async fn info(&mut self) -> Result<Info, Failure> {
        self.out.extend(command!["INFO", "default", "commandstats"]);
        let info = Info::of(&self.reply().await?);
        if !info.is_primary() {
            return Err(Failure::Passing(format!("{} has become a replica", self.label)));
        }
        Ok(info)
    }

    /// Waits until the live replicas have what `info` saw. The inner error names one that has not.
    pub async fn replicas_by(
        &mut self,
        plane: &Plane,
        info: &Info,
        deadline: Instant,
    ) -> Result<Result<Vec<Address>, Address>, Failure> {
        let (map, position) = (plane.map(), Position::of_primary(info));
        let shard = self.shard_in(&map)?;
        Ok(self.followers.reach(&plane.backends, shard, &position, deadline).await)
    }

    /// Keys that reached a write quorum on their source must have one here too.
    pub fn expect_quorum(&self, plane: &Plane, replicas: usize) -> Result<(), Failure> {
        let quorum = plane.map().policy.write_quorum as usize;
        if replicas + 1 >= quorum {
            return Ok(());
        }
        Err(Failure::Passing(format!(
            "{} has {} up, too few for the write quorum of {quorum}; add one",
            self.label,
            counted(replicas as u64, "replica")
        )))
    }

    /// Waits until the live replicas have everything sent so far.
    pub async fn replicate(&mut self, plane: &Plane) -> Result<Info, Failure> {
        let info = self.info().await?;
        match self.replicas_by(plane, &info, Instant::now() + REPLICA_PATIENCE).await? {
            Ok(_) => Ok(info),
            Err(replica) => Err(Failure::Passing(format!(
                "the replica {replica} of {} is not keeping up; wait for it, or remove it",
                self.label
            ))),
        }
    }
}

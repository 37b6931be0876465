//! Walks all the keys of a shard, asking for each page while the last is being read.

use slotwise_resp::{Frame, Reply};
use slotwise_topology::ShardId;

use super::{Failure, Peer};
use crate::plane::Plane;

/// About two milliseconds of the server's time.
const PAGE_KEYS: &[u8] = b"2500";

pub struct Scan {
    peer: Peer,
    /// Those left, the current one last.
    databases: Vec<u32>,
}

pub struct Page {
    pub db: u32,
    reply: Reply,
}

impl Scan {
    /// Sees every key that exists from now until the end, some perhaps twice.
    pub async fn start(plane: &Plane, shard: &ShardId) -> Result<Self, Failure> {
        let mut peer = Peer::open(plane, shard).await?;
        // Clients cannot reach a database that some other shard lacks.
        let reachable = plane.map().databases;
        let info = peer.info().await?;
        let databases = info.databases().map(|db| db.number).filter(|&db| db < reachable).collect();
        let mut scan = Self { peer, databases };
        scan.request(b"0").await?;
        Ok(scan)
    }

    pub async fn next(&mut self) -> Result<Option<Page>, Failure> {
        let Some(&db) = self.databases.last() else { return Ok(None) };
        let reply = self.peer.reply().await?;
        let cursor = reply.frame().element(0).and_then(Frame::bytes);
        let cursor = cursor.ok_or_else(|| self.peer.failure(slotwise_resp::BadReply.into()))?;
        if cursor == b"0" {
            self.databases.pop();
        }
        self.request(cursor).await?;
        Ok(Some(Page { db, reply }))
    }

    async fn request(&mut self, cursor: &[u8]) -> Result<(), Failure> {
        let Some(&db) = self.databases.last() else { return Ok(()) };
        self.peer.select(db);
        self.peer.ask(&[b"SCAN", cursor, b"COUNT", PAGE_KEYS]);
        self.peer.send().await
    }
}

impl Page {
    pub fn names(&self) -> impl Iterator<Item = &[u8]> {
        names_in(&self.reply)
    }
}

/// The elements of a `SCAN` reply.
pub fn names_in(reply: &Reply) -> impl Iterator<Item = &[u8]> {
    // What follows the cursor is the list, so there is no need to find its end first.
    let mut list = reply.frame().body();
    Frame::take(&mut list);
    Frame(list).elements().filter_map(Frame::bytes)
}

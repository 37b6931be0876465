//! What a client has chosen or said about itself.

use std::net::SocketAddr;

use slotwise_resp::Protocol;
use slotwise_topology::ShardId;

use crate::{Access, backend::Lane, command::Command, worker::Micros};

pub struct Session {
    pub id: u64,
    pub peer: SocketAddr,
    pub local: SocketAddr,
    pub created_at: Micros,
    pub caller: Caller,
    /// The shard whose cluster port the client is on.
    pub port: Option<ShardId>,
    /// `None` until the client has logged in.
    pub access: Option<Access>,
    /// An index into the configured users.
    pub user: Option<usize>,
    pub name: String,
    pub library_name: String,
    pub library_version: String,
    pub last_command: Option<&'static Command>,
    pub skip: Skip,
    pub asking: bool,
    pub readonly: bool,

    /// One bit for each shard written to, by its port offset modulo 64.
    pub wrote_to: u64,
    pub wrote_at: Option<Micros>,
    /// The places after its latest write and its latest replica read.
    pub after_write: u64,
    pub after_replica_read: u64,
    /// Hot-key copies from before its last change of lane may lack its writes.
    pub no_copies_until: Micros,
}

/// What decides where a command goes and how its reply looks.
#[derive(Clone, Copy, Default)]
pub struct Caller {
    pub lane: Lane,
    /// The index of [`Session::port`] in the current view.
    pub port: Option<usize>,
}

/// The progress of `CLIENT REPLY SKIP`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Skip {
    No,
    Asked,
    NextReply,
    Done,
}

impl Session {
    pub fn new(
        id: u64,
        peer: SocketAddr,
        local: SocketAddr,
        port: Option<ShardId>,
        now: Micros,
    ) -> Self {
        Self {
            id,
            peer,
            local,
            created_at: now,
            caller: Caller::default(),
            port,
            access: None,
            user: None,
            name: String::new(),
            library_name: String::new(),
            library_version: String::new(),
            last_command: None,
            skip: Skip::No,
            asking: false,
            readonly: false,
            wrote_to: 0,
            wrote_at: None,
            after_write: 0,
            after_replica_read: 0,
            no_copies_until: 0,
        }
    }

    pub fn protocol(&self) -> Protocol {
        self.caller.lane.protocol
    }
}

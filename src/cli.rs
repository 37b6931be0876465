//! The commands that are clients of the API.

mod follow;
mod inspect;
mod migrations;
mod moves;
pub mod print;
mod replicas;
mod session;
mod shards;
mod status;
mod upkeep;

use std::{ffi::OsString, path::PathBuf};

use anyhow::Result;
use clap::{Args, Subcommand};

pub use self::moves::strategy;
use self::session::{Connection, Session};
use crate::exit::Exit;

/// A command's own arguments, and the flags that all share.
#[derive(Args)]
#[group(skip)]
pub struct Client<T: Args> {
    #[command(flatten)]
    own: T,
    #[command(flatten)]
    connection: Connection,
}

#[derive(Args)]
#[group(skip)]
pub struct Verb<T: Subcommand> {
    #[command(subcommand)]
    verb: T,
}

#[derive(Args)]
pub struct Nothing {}

#[derive(Args)]
pub struct Locate {
    key: OsString,
    /// The key's database
    #[arg(long, value_name = "N", default_value = "0")]
    db: u32,
}

#[derive(Args)]
pub struct Listing {
    /// Show at most this many
    #[arg(long, value_name = "N", default_value = "20")]
    limit: u32,
}

#[derive(Args)]
pub struct Backup {
    /// The file to write, which must not exist
    file: PathBuf,
}

#[derive(Subcommand)]
pub enum Command {
    /// Show the cluster's health, shards, routers and migrations
    #[command(after_help = "Exits with 4 if a shard or every router is down.

Examples:
  slotwise status
  slotwise status --admin http://control:8380 --json")]
    Status(Client<Nothing>),
    /// Add, change, drain, remove or fail over a shard
    #[command(after_help = "Examples:
  slotwise shard add cache-4:6379
  slotwise shard set s4 --weight 2
  slotwise shard drain s1 && slotwise shard remove s1")]
    Shard(Client<Verb<shards::Shard>>),
    /// Add, remove or place replicas
    #[command(after_help = "Examples:
  slotwise replica add s1 cache-5:6379 --zone b
  slotwise replica plan cache-5:6379=a cache-6:6379=b --copies 2")]
    Replica(Client<Verb<replicas::Replica>>),
    /// Move slots to a shard
    #[command(after_help = "Examples:
  slotwise move 0-99,200 --to s2
  slotwise move --key '{user:42}' --to s3 --yes")]
    Move(Client<moves::Move>),
    /// Give every shard its share of the slots
    #[command(after_help = "Examples:
  slotwise rebalance
  slotwise rebalance --strategy load --dry-run
  slotwise rebalance --yes --max-keys-per-sec 5000")]
    Rebalance(Client<moves::Rebalance>),
    /// List, follow, throttle, pause, resume or cancel migrations
    #[command(after_help = "Examples:
  slotwise migration list
  slotwise migration throttle 3 2000
  slotwise migration follow 3")]
    Migration(Client<Verb<migrations::Action>>),
    /// Show a key's slot and shard
    #[command(after_help = "Example:
  slotwise locate user:42")]
    Locate(Client<Locate>),
    /// Show the busiest keys
    #[command(after_help = "Example:
  slotwise hot-keys --limit 5")]
    HotKeys(Client<Listing>),
    /// Show the latest changes and alerts
    #[command(after_help = "Example:
  slotwise events --limit 100")]
    Events(Client<Listing>),
    /// List, pin or unpin databases
    #[command(after_help = "Example:
  slotwise db pin 1")]
    Db(Client<Verb<upkeep::Database>>),
    /// Show or change the settings of the whole cluster
    #[command(after_help = "Examples:
  slotwise settings
  slotwise settings write_quorum=2 hot_key_copies=true")]
    Settings(Client<upkeep::Settings>),
    /// Look for keys on the wrong shard, and for routers or backends that disagree with the map
    #[command(after_help = "Exits with 4 if it finds any.

Examples:
  slotwise check
  slotwise check --repair")]
    Check(Client<upkeep::Check>),
    /// Save a copy of the control plane's database
    #[command(after_help = "Example:
  slotwise backup slotwise-$(date +%F).db")]
    Backup(Client<Backup>),
}

impl Command {
    pub fn run(self) -> Result<Exit> {
        match self {
            Self::Status(client) => client.run(async |_, session| status::show(session).await),
            Self::Shard(client) => client.run(async |own, session| own.verb.run(session).await),
            Self::Replica(client) => client.run(async |own, session| own.verb.run(session).await),
            Self::Move(client) => client.run(moves::Move::run),
            Self::Rebalance(client) => client.run(moves::Rebalance::run),
            Self::Migration(client) => client.run(async |own, session| own.verb.run(session).await),
            Self::Locate(client) => client.run(inspect::locate),
            Self::HotKeys(client) => client.run(inspect::hot_keys),
            Self::Events(client) => client.run(inspect::events),
            Self::Db(client) => client.run(async |own, session| own.verb.run(session).await),
            Self::Settings(client) => client.run(upkeep::Settings::run),
            Self::Check(client) => client.run(upkeep::Check::run),
            Self::Backup(client) => client.run(upkeep::backup),
        }
    }
}

impl<T: Args> Client<T> {
    fn run(self, command: impl AsyncFnOnce(T, &Session) -> Result<Exit>) -> Result<Exit> {
        let session = Session::new(&self.connection)?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        runtime.block_on(command(self.own, &session))
    }
}

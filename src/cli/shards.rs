//! `slotwise shard`.

use anyhow::Result;
use clap::{ArgGroup, Subcommand};
use reqwest::Method;
use serde_json::{Value, json};
use slotwise_admin_api::model::{Link, ReplicaView, ShardView};
use slotwise_topology::{Address, ShardId};

use super::{
    moves::{Manner, Placement, Rebalance},
    print::{self, Table},
    session::{Session, confirm},
};
use crate::exit::Exit;

#[derive(Subcommand)]
pub enum Shard {
    /// List the shards and their replicas
    List,
    /// Add an empty server as a shard with no slots yet
    Add {
        /// host:port, or a redis:// or rediss:// URL
        server: String,
        /// Its name [default: the next of s1, s2 and so on]
        #[arg(long)]
        id: Option<ShardId>,
        /// Its share of the slots, relative to the other shards' [default: 1]
        #[arg(long)]
        weight: Option<u32>,
        /// Where it runs, such as a rack or an availability zone
        #[arg(long)]
        zone: Option<String>,
    },
    /// Change a shard's weight or zone
    #[command(group = ArgGroup::new("change").required(true).multiple(true))]
    Set {
        id: ShardId,
        /// Takes effect at the next rebalance
        #[arg(long, group = "change")]
        weight: Option<u32>,
        /// Where it runs, such as a rack or an availability zone
        #[arg(long, group = "change")]
        zone: Option<String>,
    },
    /// Move all slots off these shards
    Drain {
        #[arg(required = true)]
        ids: Vec<ShardId>,
        #[command(flatten)]
        placement: Placement,
        #[command(flatten)]
        manner: Manner,
    },
    /// Remove a shard that has no slots; its servers keep running
    Remove { id: ShardId },
    /// Make a replica the primary, with no write lost
    Failover {
        id: ShardId,
        /// The replica [default: the one that is furthest ahead]
        #[arg(long, value_name = "ADDRESS")]
        to: Option<Address>,
        /// Promote it although the primary is down, and lose the writes that it lacks
        #[arg(long)]
        force: bool,
        /// Do not ask before forcing
        #[arg(short, long)]
        yes: bool,
    },
}

impl Shard {
    pub async fn run(self, session: &Session) -> Result<Exit> {
        Ok(match self {
            Self::List => session.show(&session.get::<Vec<_>>("/shards").await?, |all| table(all)),
            Self::Add { server, id, weight, zone } => {
                let body = json!({"primary": server, "id": id, "weight": weight, "zone": zone});
                let added = session.call(Method::POST, "/shards", body).await?;
                session.show(&added, |ShardView { id, primary, .. }| {
                    format!("Added {primary} as shard {id}. `slotwise rebalance` gives it slots.")
                })
            }
            Self::Set { id, weight, zone } => {
                let body = json!({"weight": weight, "zone": zone});
                let shard = session.call(Method::PATCH, &format!("/shards/{id}"), body).await?;
                session.show(&shard, |shard| table(std::slice::from_ref(shard)))
            }
            Self::Drain { ids, placement, manner } => {
                Rebalance { drain: ids, placement, manner }.run(session).await?
            }
            Self::Remove { id } => {
                let request = session.request(Method::DELETE, &format!("/shards/{id}"));
                let answer = session.send::<Value>(request).await?;
                session.show(&answer, |_| format!("Removed shard {id}."))
            }
            Self::Failover { id, to, force, yes } => {
                let risk = format!("Writes that the replica lacks will be lost. Force {id} over?");
                confirm(yes || !force, &risk)?;
                let (path, body) =
                    (format!("/shards/{id}/failover"), json!({"to": to, "force": force}));
                let answer = session.call(Method::POST, &path, body).await?;
                let warning = print::plain(answer.json["warning"].as_str().unwrap_or_default());
                session.show(&answer, |ShardView { primary, .. }| {
                    format!("The primary of {id} is now {primary}.\n{warning}")
                })
            }
        })
    }
}

pub fn table(shards: &[ShardView]) -> Table {
    let mut table = Table::new(&[
        "SHARD", "SERVER", "STATE", "ZONE", ">WEIGHT", ">KEYS", ">MEMORY", ">SLOTS", "RANGES",
    ]);
    let zone = |zone: &Option<String>| zone.clone().unwrap_or("-".into());
    for shard in shards {
        table.row(&[
            &shard.id,
            &shard.primary,
            &if shard.up { "up" } else { "DOWN" },
            &zone(&shard.zone),
            &shard.weight,
            &print::number(shard.keys),
            &print::bytes(shard.used_memory_bytes),
            &print::number(shard.slot_count as u64),
            &print::ranges(&shard.slots),
        ]);
        for replica in &shard.replicas {
            table.row(&[&"", &replica.address, &replica_state(replica), &zone(&replica.zone)]);
        }
    }
    table
}

fn replica_state(replica: &ReplicaView) -> String {
    match (replica.link, replica.lag_ms) {
        (Link::Up, Some(lag @ 1..)) => format!("replica, {} behind", print::time(lag)),
        (Link::Up, _) => "replica".into(),
        (Link::Syncing, _) => "replica, syncing".into(),
        (Link::Down, _) => "replica, LINK DOWN".into(),
        (Link::Unreachable, _) => "replica, DOWN".into(),
    }
}

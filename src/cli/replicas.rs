//! `slotwise replica`.

use anyhow::Result;
use clap::Subcommand;
use reqwest::Method;
use serde::Deserialize;
use serde_json::{Value, json};
use slotwise_topology::{Address, ShardId};

use super::{
    print::{Table, plain},
    session::Session,
    shards,
};
use crate::exit::Exit;

#[derive(Subcommand)]
pub enum Replica {
    /// Make an empty server a replica of a shard
    Add {
        shard: ShardId,
        /// host:port, or a redis:// or rediss:// URL
        server: String,
        /// Where it runs, such as a rack or an availability zone
        #[arg(long)]
        zone: Option<String>,
    },
    /// Take a replica out of its shard; it keeps its data
    Remove { shard: ShardId, address: Address },
    /// Propose a shard for each spare server, with no two copies on one host or in one zone
    Plan {
        #[arg(required = true, value_name = "SERVER[=ZONE]")]
        spares: Vec<String>,
        /// For each shard, its primary included [default: the setting replication_factor]
        #[arg(long, value_name = "N")]
        copies: Option<u32>,
    },
}

#[derive(Deserialize)]
struct Proposal {
    replicas: Vec<Proposed>,
    short: Vec<String>,
    unused: Vec<String>,
}

#[derive(Deserialize)]
struct Proposed {
    shard: ShardId,
    address: String,
    zone: Option<String>,
}

impl Replica {
    pub async fn run(self, session: &Session) -> Result<Exit> {
        Ok(match self {
            Self::Add { shard, server, zone } => {
                let path = format!("/shards/{shard}/replicas");
                let body = json!({"address": server, "zone": zone});
                let shard = session.call(Method::POST, &path, body).await?;
                session.show(&shard, |shard| shards::table(std::slice::from_ref(shard)))
            }
            Self::Remove { shard, address } => {
                let path = format!("/shards/{shard}/replicas/{address}");
                let answer = session.send::<Value>(session.request(Method::DELETE, &path)).await?;
                session.show(&answer, |_| format!("Removed {address} from shard {shard}."))
            }
            Self::Plan { spares, copies } => {
                let spares: Vec<_> = spares.iter().map(|text| spare(text)).collect();
                let body = json!({"spares": spares, "replication_factor": copies});
                session.show(&session.call(Method::POST, "/replica-plans", body).await?, describe)
            }
        })
    }
}

/// A `=` before the `@` of a URL belongs to its password.
fn spare(text: &str) -> Value {
    match text.rsplit_once('=').filter(|(_, zone)| !zone.contains('@')) {
        Some((address, zone)) => json!({"address": address, "zone": zone}),
        None => json!({"address": text}),
    }
}

fn describe(proposal: &Proposal) -> String {
    let mut table = Table::new(&["SHARD", "REPLICA", "ZONE"]);
    for Proposed { shard, address, zone } in &proposal.replicas {
        table.row(&[shard, address, &zone.as_deref().unwrap_or("-")]);
    }
    let mut text = format!("{table}\n");
    for (what, names) in [("Still too few copies", &proposal.short), ("Not used", &proposal.unused)]
    {
        if !names.is_empty() {
            text += &format!("{what}: {}.\n", plain(&names.join(", ")));
        }
    }
    text + "Nothing was changed. `slotwise replica add` adds each."
}

//! `slotwise migration`.

use anyhow::Result;
use clap::Subcommand;
use reqwest::Method;
use serde_json::json;
use slotwise_admin_api::model::Migration;

use super::{
    Listing,
    follow::follow,
    moves,
    print::{self, Table, counted, number, plain},
    session::Session,
};
use crate::exit::Exit;

#[derive(Subcommand)]
pub enum Action {
    /// List migrations, newest first
    List(Listing),
    /// Show one migration and its moves
    Show { id: u64 },
    /// Show its progress until it ends; exits with 1 unless it ends as done
    Follow { id: u64 },
    /// Change how fast it copies
    Throttle {
        id: u64,
        /// Keys per second, or `none`
        #[arg(value_parser = rate)]
        rate: Rate,
    },
    /// Stop copying for now
    Pause { id: u64 },
    /// Carry on after a pause
    Resume { id: u64 },
    /// Stop for good; slots that have moved stay where they are
    Cancel { id: u64 },
}

#[derive(Clone)]
pub struct Rate(Option<u64>);

fn rate(text: &str) -> Result<Rate, &'static str> {
    match (text, text.parse()) {
        ("none", _) => Ok(Rate(None)),
        (_, Ok(rate @ 1..)) => Ok(Rate(Some(rate))),
        _ => Err("write a number above 0, or `none` for no limit"),
    }
}

impl Action {
    pub async fn run(self, session: &Session) -> Result<Exit> {
        let path = |id: u64| format!("/migrations/{id}");
        let order = |id, verb: &str| session.request(Method::POST, &format!("{}/{verb}", path(id)));
        let request = match self {
            Self::List(Listing { limit }) => {
                let page = session.get::<Vec<_>>(&format!("/migrations?limit={limit}")).await?;
                return Ok(session.show(&page, |all| table(all)));
            }
            Self::Show { id } => {
                return Ok(session.show(&session.get(&path(id)).await?, |one: &Migration| {
                    format!("{}\n\n{}", summary(one), moves::transfers(&one.moves))
                }));
            }
            Self::Follow { id } => return follow(session, session.get(&path(id)).await?).await,
            Self::Throttle { id, rate } => {
                session.request(Method::PATCH, &path(id)).json(&json!({"max_keys_per_sec": rate.0}))
            }
            Self::Pause { id } => order(id, "pause"),
            Self::Resume { id } => order(id, "resume"),
            Self::Cancel { id } => order(id, "cancel"),
        };
        Ok(session.show(&session.send(request).await?, summary))
    }
}

pub fn summary(migration: &Migration) -> String {
    let Migration { id, state, slots_moved, slots_total, keys_moved, .. } = *migration;
    let mut text = format!(
        "Migration {id}: {}. It moved {} of {} and {}",
        state.name(),
        number(slots_moved),
        counted(slots_total, "slot"),
        counted(keys_moved, "key"),
    );
    if let (Some(start), Some(end)) = (migration.started_at_ms, migration.finished_at_ms) {
        text += &format!(" in {}", print::time(end.saturating_sub(start)));
    } else if let Some(rate) = migration.max_keys_per_sec {
        text += &format!(", and may copy {} a second", counted(rate, "key"));
    }
    match &migration.error {
        Some(error) => format!("{text}.\nLast error: {}", plain(error)),
        None => text + ".",
    }
}

pub fn table(migrations: &[Migration]) -> Table {
    let mut table = Table::new(&[">MIGRATION", "STATE", ">SLOTS", ">KEYS", "REASON", "ERROR"]);
    for one in migrations {
        table.row(&[
            &one.id,
            &one.state.name(),
            &format!("{} of {}", number(one.slots_moved), number(one.slots_total)),
            &number(one.keys_moved),
            &one.reason,
            &one.error.as_deref().unwrap_or("-"),
        ]);
    }
    table
}

//! `slotwise check`, `backup`, `settings` and `db`.

use std::{fs, io::Write, os::unix::fs::OpenOptionsExt, time::Duration};

use anyhow::{Context, Result};
use clap::{Args, Subcommand};
use reqwest::Method;
use serde::Deserialize;
use serde_json::{Value, json};
use slotwise_admin_api::model::DatabaseView;
use slotwise_topology::{Epoch, ShardId};

use super::{
    Backup,
    print::{self, Table, counted, number, plain},
    session::{Answer, Session, confirm},
};
use crate::exit::Exit;

/// A check reads the name of every key.
const CHECK_WAIT: Duration = Duration::from_secs(3600);

#[derive(Args)]
pub struct Check {
    /// Show the keys that are on the wrong shard, ask, and delete them
    #[arg(long)]
    repair: bool,
    /// Do not ask
    #[arg(short, long, requires = "repair")]
    yes: bool,
}

#[derive(Args)]
pub struct Settings {
    /// Changes to make; a dot reaches into a group of settings
    #[arg(value_name = "NAME=VALUE", value_parser = change)]
    changes: Vec<(String, Value)>,
}

#[derive(Subcommand)]
pub enum Database {
    /// List the databases
    List,
    /// Keep all keys of an empty database in one slot, so that every command works across them
    Pin { db: u32 },
    /// Spread an empty database over all slots again
    Unpin { db: u32 },
}

#[derive(Deserialize)]
struct Report {
    ok: bool,
    epoch: Epoch,
    stray_keys: Vec<Strays>,
    problems: Vec<String>,
}

#[derive(Deserialize)]
struct Strays {
    shard: ShardId,
    db: u32,
    keys: u64,
    examples: Vec<String>,
}

impl Check {
    pub async fn run(self, session: &Session) -> Result<Exit> {
        let request = |method, path| session.request(method, path).timeout(CHECK_WAIT);
        let mut report = session.send::<Report>(request(Method::GET, "/check")).await?;
        let strays: u64 = report.value.stray_keys.iter().map(|strays| strays.keys).sum();
        if self.repair && strays > 0 {
            session.tell(report.value.describe());
            confirm(self.yes, &format!("Delete these {} for good?", counted(strays, "key")))?;
            let consent = json!({"epoch": report.value.epoch, "confirm": true});
            session.send::<Value>(request(Method::POST, "/check/repair").json(&consent)).await?;
            session.tell("Deleted. Checking again.");
            report = session.send(request(Method::GET, "/check")).await?;
        }
        session.show(&report, Report::describe);
        Ok(if report.value.ok { Exit::Success } else { Exit::Unhealthy })
    }
}

impl Report {
    fn describe(&self) -> String {
        if self.ok {
            return format!("All keys, routers and backends agree with epoch {}.", self.epoch);
        }
        let mut text: String = self.problems.iter().map(|problem| plain(problem) + "\n").collect();
        if !self.stray_keys.is_empty() {
            let mut table = Table::new(&["SHARD", ">DB", ">KEYS", "SUCH AS"]);
            for Strays { shard, db, keys, examples } in &self.stray_keys {
                table.row(&[shard, db, &number(*keys), &examples.join("  ")]);
            }
            text += &format!(
                "These keys are on a shard that does not own their slot, so no client sees them. \
                 `slotwise check --repair` deletes them.\n\n{table}"
            );
        }
        text
    }
}

pub async fn backup(Backup { file }: Backup, session: &Session) -> Result<Exit> {
    let content = session.api.bytes(session.request(Method::GET, "/backup")).await?;
    let failure = || format!("cannot write {}", file.display());
    let mut out = (fs::File::options().write(true).create_new(true).mode(0o600).open(&file))
        .with_context(failure)?;
    if let Err(error) = out.write_all(&content).and_then(|()| out.sync_all()) {
        // Half a backup must not pass for one.
        let _ = fs::remove_file(&file);
        return Err(error).with_context(failure);
    }
    let json = json!({"file": file.display().to_string(), "bytes": content.len()});
    let size = print::bytes(content.len() as u64);
    Ok(session
        .show(&Answer { json, value: () }, |()| format!("Saved {size} in {}.", file.display())))
}

/// A value that is not JSON is a string.
fn change(text: &str) -> Result<(String, Value), &'static str> {
    let (name, value) = text.split_once('=').ok_or("write NAME=VALUE, such as write_quorum=2")?;
    Ok((name.replace('-', "_"), value.parse().unwrap_or_else(|_| value.into())))
}

impl Settings {
    pub async fn run(self, session: &Session) -> Result<Exit> {
        let method = if self.changes.is_empty() { Method::GET } else { Method::PATCH };
        let mut patch = json!({});
        for (name, value) in self.changes {
            let place = name.split('.').fold(&mut patch, |group, part| {
                if !group.is_object() {
                    *group = json!({});
                }
                &mut group[part]
            });
            *place = value;
        }
        let settings = session.send(session.request(method, "/settings").json(&patch)).await?;
        Ok(session.show(&settings, |settings| {
            let mut table = Table::new(&["SETTING", "VALUE"]);
            add_rows(&mut table, "", settings);
            table
        }))
    }
}

fn add_rows(table: &mut Table, name: &str, value: &Value) {
    match value {
        Value::Object(group) => group.iter().for_each(|(part, value)| {
            add_rows(table, format!("{name}.{part}").trim_start_matches('.'), value);
        }),
        Value::String(text) => table.row(&[&name, text]),
        _ => table.row(&[&name, value]),
    }
}

impl Database {
    pub async fn run(self, session: &Session) -> Result<Exit> {
        let (method, db, outcome) = match self {
            Self::List => {
                let all = session.get::<Vec<DatabaseView>>("/databases").await?;
                return Ok(session.show(&all, |all| databases(all)));
            }
            Self::Pin { db } => (Method::PUT, db, "keeps all its keys in one slot"),
            Self::Unpin { db } => (Method::DELETE, db, "spreads its keys over all slots"),
        };
        let request = session.request(method, &format!("/databases/{db}/pin"));
        let answer = session.send::<Value>(request).await?;
        Ok(session.show(&answer, |_| format!("Database {db} now {outcome}.")))
    }
}

fn databases(all: &[DatabaseView]) -> Table {
    let mut table = Table::new(&[">DB", ">KEYS", "PINNED TO"]);
    for DatabaseView { db, keys, slot, shard } in all {
        let place = slot.zip(shard.as_ref()).map(|(slot, shard)| format!("slot {slot} on {shard}"));
        table.row(&[db, &number(*keys), &place.unwrap_or("-".into())]);
    }
    table
}

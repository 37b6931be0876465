//! The `slotwise` binary: its commands, and the wiring of the two planes.

mod api;
mod daemon;
mod dev;
mod http;
mod link;
mod logs;
mod planes;
mod probes;
mod settings;
mod text;
mod tls;

use std::{ffi::OsString, process::ExitCode};

use anyhow::Result;
use clap::{Parser, Subcommand};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const SOURCES: &str = "Every flag is also a variable and a key of the config file, in that order \
of precedence:\n--data-dir DIR, SLOTWISE_DATA_DIR=DIR, data-dir = \"DIR\".";

/// Makes many Redis servers look like one, and moves data between them while it is in use.
#[derive(Parser)]
#[command(version, args_override_self = true, max_term_width = 100)]
#[command(after_help = "Examples:
  slotwise dev --demo                      try it, on local Redis servers
  slotwise serve --backend cache-1:6379    put it in front of a Redis that you have
  slotwise shard add cache-2:6379          add an empty server
  slotwise rebalance                       give it its share of the keys")]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Start local Redis servers, three shards and a spare, and serve them
    #[command(after_help = format!("Examples:
  slotwise dev
  slotwise dev --demo --replicas 1\n\n{SOURCES}"))]
    Dev(Box<dev::Dev>),
    /// Run the control plane and one router
    #[command(after_help = format!("Examples:
  slotwise serve --backend cache-1:6379 --backend cache-2:6379
  slotwise serve --config /etc/slotwise/slotwise.toml\n\n{SOURCES}"))]
    Serve {
        #[command(flatten)]
        planes: Box<planes::Serve>,
        #[command(flatten)]
        servers: settings::Servers,
    },
    /// Run the control plane alone
    #[command(after_help = format!("Example:
  slotwise admin --backend cache-1:6379 --http 0.0.0.0:8380 --admin-token-file token\n\n{SOURCES}"))]
    Admin(Box<planes::AdminAlone>),
    /// Run one router
    #[command(after_help = format!("Example:
  slotwise router --admin http://control:8380 --admin-token-file token\n\n{SOURCES}"))]
    Router(Box<planes::RouterAlone>),
    /// Becomes a program that ends when its parent does. `dev` starts its servers this way
    #[command(hide = true)]
    Tether { parent: i32, program: OsString, arguments: Vec<OsString> },
}

/// As for a bad flag.
const BAD_USAGE: u8 = 2;

fn main() -> ExitCode {
    let (error, code) = match settings::sources::parse::<Cli>().map(|cli| run(cli.command)) {
        Ok(Ok(code)) => return code,
        Ok(Err(error)) => (error, 1),
        Err(error) => (error, BAD_USAGE),
    };
    eprintln!("error: {error:#}");
    code.into()
}

fn run(command: Command) -> Result<ExitCode> {
    match command {
        Command::Dev(dev) => dev.run()?,
        Command::Serve { planes, servers } => {
            daemon::serve(&planes.process, planes.start(&servers))?
        }
        Command::Admin(admin) => daemon::serve(&admin.process, admin.start())?,
        Command::Router(router) => daemon::serve(&router.process, router.start())?,
        Command::Tether { parent, program, arguments } => {
            dev::tether(parent, &program, &arguments)?
        }
    }
    Ok(ExitCode::SUCCESS)
}

//! The `slotwise` binary: its commands, and the wiring of the two planes.

mod api;
mod cli;
mod daemon;
mod dev;
mod exit;
mod http;
mod link;
mod logs;
mod planes;
mod probes;
mod settings;
mod simulate;
mod text;
mod tls;

use std::{ffi::OsString, process::ExitCode};

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};

use crate::{cli::print, exit::Exit};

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
    #[command(flatten)]
    Client(Box<cli::Command>),
    /// Compare the placement strategies, with no server
    #[command(after_help = "Examples:
  slotwise simulate
  slotwise simulate --shards 8 --remove s3 --zipf
  redis-cli --scan | slotwise simulate --key-file - --shards a,b,c=2 --add d")]
    Simulate(Box<simulate::Simulate>),
    /// Print a shell's completion script
    #[command(after_help = "Example:
  slotwise completions bash > ~/.local/share/bash-completion/completions/slotwise")]
    Completions { shell: clap_complete::Shell },
    /// Becomes a program that ends when its parent does. `dev` starts its servers this way
    #[command(hide = true)]
    Tether { parent: i32, program: OsString, arguments: Vec<OsString> },
}

fn main() -> ExitCode {
    let (exit, error) = match settings::sources::parse::<Cli>().map(|cli| run(cli.command)) {
        Ok(Ok(exit)) => return exit.into(),
        Ok(Err(error)) => (Exit::of(&error), error),
        Err(error) => (Exit::Usage, error),
    };
    print::note(format_args!("error: {error:#}"));
    exit.into()
}

fn run(command: Command) -> Result<Exit> {
    match command {
        Command::Dev(dev) => dev.run()?,
        Command::Serve { planes, servers } => {
            daemon::serve(&planes.process, planes.start(&servers))?
        }
        Command::Admin(admin) => daemon::serve(&admin.process, admin.start())?,
        Command::Router(router) => daemon::serve(&router.process, router.start())?,
        Command::Client(client) => return client.run(),
        Command::Simulate(simulate) => simulate.run()?,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "slotwise", &mut script);
            print::say(String::from_utf8_lossy(&script));
        }
        Command::Tether { parent, program, arguments } => {
            dev::tether(parent, &program, &arguments)?
        }
    }
    Ok(Exit::Success)
}

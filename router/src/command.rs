//! What the router knows of each command: where its keys are, and how it is routed.

mod keys;
mod learned;
mod table;
#[cfg(test)]
mod tests;

use std::fmt::Write;

pub use keys::{Keys, SortOptions, StreamOptions};
use slotwise_resp::Args;

use crate::{
    frontend::Caller,
    route::{Merge, Plan, Stop},
    worker::Worker,
};

/// Twice the most commands that can be known, so that probes stay short.
const INDEX_SIZE: usize = 4096;
const QUOTED_BYTES: usize = 128;

pub struct Command {
    /// Its place in the table. The first entry stands for all unknown commands.
    pub id: u16,
    /// In lower case; a subcommand is `client|list`.
    pub name: &'static str,
    /// The number of arguments, its name included. If negative, the least number.
    pub arity: i32,
    pub effect: Effect,
    pub keys: Keys,
    pub route: Route,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    /// May change keys.
    Write,
    /// Changes something other than keys.
    Change,
    /// Changes nothing, but only the primary knows the answer.
    Look,
    /// A replica can answer it.
    Read,
    /// A read that gives the same answer until its key changes, so a copy can answer it.
    Steady,
}

/// Answers the command, or starts a task that will.
pub type Handler = fn(&mut Worker, usize, Args<'_>) -> Result<(), Stop>;
/// Gives the reply from what the router knows.
pub type Answerer = fn(&mut Worker, usize, Args<'_>) -> Result<Vec<u8>, Stop>;
/// Says what to send to the shards that the command reaches, and how to merge their replies.
pub type Planner = fn(&Worker, Caller, Args<'_>, Vec<usize>) -> Result<Plan, Stop>;

#[derive(Clone, Copy)]
pub enum Route {
    /// Goes where its keys are.
    Keyed(Across),
    Blocking(Across, Timeout),
    Script(Script),
    Publish,
    Planned(Reach, Planner),
    /// Takes several steps, except inside a transaction.
    Stepwise(Handler, Reach, Planner),
    Local(Answerer),
    /// Not allowed inside a transaction.
    Alone(Handler),
    /// Runs at once, even inside a transaction.
    Immediate(Handler),
    /// Completes "… is not available through Slotwise: ".
    Refused(&'static str),
    /// Has subcommands.
    Family,
}

/// What happens when the keys are in several slots.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Across {
    Refused,
    Split(Merge),
    Gather,
    FirstReady,
}

/// Where a blocking command has its timeout.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Timeout {
    FirstArgument,
    LastArgument,
    BlockOption,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Script {
    Body,
    Sha,
    Function,
}

/// The shards that a command goes to. On a cluster port, the first five mean that port's shard.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reach {
    /// Those that can have keys of the client's database.
    Data,
    Every,
    /// Every shard, and only with `--allow-admin-commands`.
    Admin,
    /// Those not known to be down.
    Reachable,
    One,
    /// The home of pub/sub.
    Home,
    /// The owner of its key.
    Key,
}

#[derive(Clone)]
pub struct Commands {
    list: Vec<&'static Command>,
    /// Open addressing by the name's hash; 0 is an empty place.
    index: Box<[u16; INDEX_SIZE]>,
    /// What `HELLO` says the server is: the oldest backend that has been asked.
    pub server: String,
    pub version: String,
    knows_server: bool,
}

impl Default for Commands {
    fn default() -> Self {
        let mut commands = Self {
            list: Vec::new(),
            index: Box::new([0; INDEX_SIZE]),
            server: "redis".into(),
            version: "7.0.0".into(),
            knows_server: false,
        };
        table::COMMANDS.iter().for_each(|command| commands.add(command));
        commands
    }
}

#[inline]
fn hash(name: &[u8]) -> usize {
    name.iter()
        .fold(0usize, |hash, byte| hash.wrapping_mul(33).wrapping_add(usize::from(byte | 0x20)))
}

impl Commands {
    fn add(&mut self, command: &'static Command) {
        let mut at = hash(command.name.as_bytes());
        while self.index[at % INDEX_SIZE] != 0 {
            at = at.wrapping_add(1);
        }
        self.index[at % INDEX_SIZE] = command.id;
        self.list.push(command);
    }

    pub fn name_of(&self, id: usize) -> &'static str {
        self.list.get(id).unwrap_or(&self.list[0]).name
    }

    #[inline]
    fn named(&self, name: &[u8]) -> Option<&'static Command> {
        let mut at = hash(name.get(..QUOTED_BYTES).unwrap_or(name));
        loop {
            match self.index[at % INDEX_SIZE] {
                0 => return None,
                id if self.list[usize::from(id)].name.as_bytes().eq_ignore_ascii_case(name) => {
                    return Some(self.list[usize::from(id)]);
                }
                _ => at = at.wrapping_add(1),
            }
        }
    }

    /// The command or subcommand, or Redis's error for one that is unknown.
    #[inline]
    pub fn find(&self, args: Args<'_>) -> Result<&'static Command, String> {
        match self.named(args.get(0)) {
            Some(family @ Command { route: Route::Family, .. }) => {
                self.find_subcommand(family, args)
            }
            Some(command) if !command.is_subcommand() => Ok(command),
            _ => Err(unknown(args)),
        }
    }

    fn find_subcommand(
        &self,
        family: &'static Command,
        args: Args<'_>,
    ) -> Result<&'static Command, String> {
        if args.len() < 2 {
            return Ok(family);
        }
        let word = quoted(args.get(1), QUOTED_BYTES);
        let whole = word.len() == args.get(1).len();
        let command = self.named(format!("{}|{word}", family.name).as_bytes()).filter(|_| whole);
        command.ok_or_else(|| {
            format!("ERR unknown subcommand '{word}'. Try {} HELP.", family.name.to_uppercase())
        })
    }
}

impl Command {
    /// The length spares the commonest commands the search for a bar.
    #[inline]
    fn is_subcommand(&self) -> bool {
        self.name.len() > "acl|".len() + 2 && self.name.contains('|')
    }

    #[inline]
    pub fn takes(&self, arguments: usize) -> bool {
        let arity = self.arity.unsigned_abs() as usize;
        arguments == arity || (self.arity < 0 && arguments > arity)
    }

    /// As people write it: `CLIENT LIST`.
    pub fn title(&self) -> String {
        self.name.replace('|', " ").to_uppercase()
    }
}

pub fn wrong_arity(name: &str) -> String {
    format!("ERR wrong number of arguments for '{name}' command")
}

/// A client's argument, as far as Redis would quote it in an error.
pub fn quoted(argument: &[u8], most_bytes: usize) -> String {
    let text = argument.split(|&byte| byte == 0).next().unwrap_or_default();
    String::from_utf8_lossy(&text[..text.len().min(most_bytes)]).into_owned()
}

#[cold]
fn unknown(args: Args<'_>) -> String {
    let mut rest = String::new();
    for argument in args.from(1) {
        let Some(room) = QUOTED_BYTES.checked_sub(rest.len()).filter(|room| *room > 0) else {
            break;
        };
        let _ = write!(rest, "'{}' ", quoted(argument, room));
    }
    format!(
        "ERR unknown command '{}', with args beginning with: {rest}",
        quoted(args.get(0), QUOTED_BYTES)
    )
}

//! Joins flags, `SLOTWISE_*` variables and the config file, in that order of precedence.
//!
//! Clap already ranks flags above variables, and those above defaults. So the file's values
//! become the defaults, and the command line is parsed a second time.

use std::{collections::BTreeMap, path::PathBuf};

use anyhow::{Result, bail};
use clap::{Arg, ArgAction, ArgMatches, Command, Parser, builder::BoolishValueParser};

use super::file;

/// A flag is a setting if one of these commands takes it. One file can serve them all.
const SERVERS: [&str; 4] = ["serve", "admin", "router", "dev"];

/// The settings by their long names.
pub type Settings = BTreeMap<String, Arg>;

/// Exits, as clap does, on `--help` and on a bad flag or variable.
pub fn parse<T: Parser>() -> Result<T> {
    let mut command = with_variables(T::command());
    let settings = settings(&command);
    warn_of_misspelt_variables(&settings);

    let mut matches = command.clone().get_matches();
    if let Some(path) = config_path(&matches) {
        let values = file::read(&path, &settings)?;
        command = each_setting(command, |long, arg| match values.get(long) {
            Some(values) => arg.default_values(values),
            None => arg,
        });
        matches = command.clone().get_matches();
    }
    if let Some((_, given)) = matches.subcommand() {
        let overruled = overruled_secrets(given)?;
        let reset = |arg: Arg| arg.env(None).default_value(None);
        command = each_setting(command, |_, arg| {
            if overruled.iter().any(|id| arg.get_id() == id) { reset(arg) } else { arg }
        });
        matches = command.get_matches();
    }
    Ok(T::from_arg_matches(&matches)?)
}

fn config_path(matches: &ArgMatches) -> Option<PathBuf> {
    matches.subcommand()?.1.try_get_one("config").ok()?.cloned()
}

pub fn with_variables(command: Command) -> Command {
    each_setting(command, |long, arg| {
        let arg = arg.env(variable(long)).hide_env(true);
        if !matches!(arg.get_action(), ArgAction::SetTrue) {
            return arg;
        }
        // So that `--strict-slots=false` can overrule the file.
        arg.action(ArgAction::Set)
            .value_parser(BoolishValueParser::new())
            .value_name("BOOL")
            .num_args(0..=1)
            .require_equals(true)
            .default_missing_value("true")
            .default_value("false")
            .hide_default_value(true)
            .hide_possible_values(true)
    })
}

pub fn settings(command: &Command) -> Settings {
    let servers = command.get_subcommands().filter(|sub| SERVERS.contains(&sub.get_name()));
    let arguments = servers.flat_map(Command::get_arguments);
    arguments.filter_map(|arg| Some((arg.get_long()?.into(), arg.clone()))).collect()
}

/// Changes the settings of every command that takes `--config`.
fn each_setting(command: Command, change: impl Fn(&str, Arg) -> Arg) -> Command {
    let settings = settings(&command);
    command.mut_subcommands(|sub| {
        if !sub.get_arguments().any(|arg| arg.get_id() == "config") {
            return sub;
        }
        sub.mut_args(|arg| match arg.get_long().and_then(|long| settings.get_key_value(long)) {
            Some((long, _)) => change(long, arg),
            None => arg,
        })
    })
}

/// A secret and its file are one setting, so of the two the lower source gives way.
fn overruled_secrets(matches: &ArgMatches) -> Result<Vec<String>> {
    let source = |id: &str| matches.try_contains_id(id).ok().and_then(|_| matches.value_source(id));
    let mut overruled = Vec::new();
    for secret in ["password", "admin_token"] {
        let file = format!("{secret}_file");
        match (source(secret), source(&file)) {
            (Some(one), Some(other)) if one == other => {
                bail!("give {0} or {0}-file, not both", secret.replace('_', "-"))
            }
            (Some(one), Some(other)) => {
                overruled.push(if one > other { file } else { secret.into() })
            }
            _ => {}
        }
    }
    Ok(overruled)
}

fn variable(long: &str) -> String {
    format!("SLOTWISE_{}", long.to_uppercase().replace('-', "_"))
}

/// Only near misses are reported, since Kubernetes sets variables named after a service.
fn warn_of_misspelt_variables(settings: &Settings) {
    let known: Vec<String> = settings.keys().map(|long| variable(long)).collect();
    for name in std::env::vars_os().filter_map(|(name, _)| name.into_string().ok()) {
        if name.starts_with("SLOTWISE_")
            && !known.contains(&name)
            && let Some(near) = known.iter().find(|known| strsim::osa_distance(known, &name) <= 2)
        {
            eprintln!("warning: {name} is not a setting and is ignored; did you mean {near}?");
        }
    }
}

//! Reads the config file, and checks each value with the parser of its flag.

use std::{collections::BTreeMap, path::Path};

use anyhow::{Result, anyhow};
use clap::{Arg, ArgAction, Command};
use toml::{
    Spanned,
    de::{DeTable, DeValue},
};

use super::sources::Settings;
use crate::text;

/// The values of each setting in the file, as they would be written after its flag.
type Values = BTreeMap<String, Vec<String>>;

/// The offset of a mistake, and what it is. Never the line itself, which may hold a password.
type Mistake = (usize, String);

pub fn read(path: &Path, settings: &Settings) -> Result<Values> {
    let text = text::read(path, text::SETTINGS_BYTES)?;
    parse(&text, settings).map_err(|(offset, why)| {
        anyhow!("{}, line {}: {why}", path.display(), text::line_at(text.as_bytes(), offset))
    })
}

fn parse(text: &str, settings: &Settings) -> Result<Values, Mistake> {
    let table = DeTable::parse(text).map_err(|error| {
        let at = error.span().map_or(0, |span| span.start);
        let line = text.lines().nth(text::line_at(text.as_bytes(), at) - 1).unwrap_or_default();
        let advice = match line.contains('\u{a0}') {
            true => "the line has a no-break space; type an ordinary one",
            false => "write name = \"value\", with straight quotes",
        };
        (at, format!("{}; {advice}", error.message()))
    })?;
    let mut entries: Vec<_> = table.get_ref().iter().collect();
    entries.sort_by_key(|(key, _)| key.span().start);
    let mut values = Values::new();
    for (key, value) in entries {
        let (at, name) = (key.span().start, key.get_ref().replace('_', "-"));
        if value.get_ref().is_table() {
            return Err((
                at,
                format!("the file has no sections such as {name:?}; remove the heading"),
            ));
        }
        let arg = settings.get(&name).filter(|_| name != "config");
        let arg = arg.ok_or_else(|| (at, unknown(&name, settings)))?;
        let repeats = matches!(arg.get_action(), ArgAction::Append);
        let items = match value.get_ref() {
            DeValue::Array(items) if repeats => &items[..],
            _ => std::slice::from_ref(value),
        };
        let words = items.iter().map(|item| word(arg, &name, item)).collect::<Result<_, _>>()?;
        if values.insert(name.clone(), words).is_some() {
            return Err((at, format!("{name} is set twice")));
        }
    }
    Ok(values)
}

fn word(arg: &Arg, name: &str, value: &Spanned<DeValue<'_>>) -> Result<String, Mistake> {
    let bad = |why: &str| (value.span().start, format!("bad value for {name}: {why}"));
    let word = match value.get_ref() {
        DeValue::String(text) => text.to_string(),
        DeValue::Boolean(truth) => truth.to_string(),
        DeValue::Integer(number) if number.radix() == 10 => number.as_str().into(),
        DeValue::Array(_) => return Err(bad("it takes one value, not a list")),
        _ => return Err(bad("write it in quotes")),
    };
    let alone = Command::new("file").no_binary_name(true).arg(arg.clone().env(None));
    match alone.try_get_matches_from([format!("--{name}={word}")]) {
        Ok(_) => Ok(word),
        Err(error) => Err(bad(&reason(&error))),
    }
}

/// Clap's explanation and its tip, without the words about the flag.
fn reason(error: &clap::Error) -> String {
    if let Some(source) = std::error::Error::source(error) {
        return source.to_string();
    }
    let text = error.to_string();
    let lines = text.lines().map(str::trim).filter(|line| !line.is_empty());
    let mut lines = lines.take_while(|line| !line.starts_with("For more information"));
    let first = lines.next().unwrap_or_default();
    let why = first.split_once("': ").map(|(_, why)| why);
    let parts: Vec<_> =
        why.into_iter().chain(lines.map(|line| line.trim_matches(['[', ']']))).collect();
    if parts.is_empty() { "it is empty".into() } else { parts.join("; ") }
}

fn unknown(name: &str, settings: &Settings) -> String {
    let likeness = |known: &str| strsim::jaro_winkler(&name.to_lowercase(), known);
    let names = settings.keys().filter(|known| *known != "config");
    match names.max_by(|a, b| likeness(a).total_cmp(&likeness(b))) {
        Some(near) if likeness(near) > 0.7 => {
            format!("unknown setting {name:?}; did you mean {near:?}?")
        }
        _ => format!("unknown setting {name:?}; `slotwise serve --help` lists them all"),
    }
}

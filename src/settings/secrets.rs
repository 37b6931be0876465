//! Passwords, tokens and users, given directly or in files. No error here quotes one.

use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, bail};
use slotwise_router::{Access, User};
use slotwise_topology::Secret;

use crate::text;

/// A client that has not logged in may send only a few KB.
const LONGEST_BYTES: usize = 1024;

pub fn password(text: &str) -> Result<Secret, String> {
    match text.len() {
        0 => Err("it is empty".into()),
        1..=LONGEST_BYTES => Ok(Secret::new(text)),
        _ => Err(format!("it is longer than {LONGEST_BYTES} bytes")),
    }
}

pub fn token(text: &str) -> Result<Secret, String> {
    let text = text.trim();
    if !text.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err("a token travels in an HTTP header, so it must be ASCII with no spaces".into());
    }
    password(text)
}

pub fn user(text: &str) -> Result<User, String> {
    const FORMS: &str = "write NAME:read-only:PASSWORD or NAME:read-write:PASSWORD";
    let [name, access, secret] = text.splitn(3, ':').collect::<Vec<_>>()[..] else {
        return Err(FORMS.into());
    };
    let access = match access {
        "read-only" => Access::ReadOnly,
        "read-write" => Access::ReadWrite,
        _ => return Err(FORMS.into()),
    };
    if name.is_empty() || name.len() > 128 || name.contains(|c: char| c <= ' ') {
        return Err("a user's name has 1 to 128 bytes and no spaces".into());
    }
    let password = password(secret).map_err(|why| format!("bad password: {why}"))?;
    Ok(User { name: name.into(), password, access })
}

pub fn given_or_read(
    given: &Option<Secret>,
    file: &Option<PathBuf>,
    parse: fn(&str) -> Result<Secret, String>,
) -> Result<Option<Secret>> {
    let Some(path) = file else { return Ok(given.clone()) };
    let text = text::read(path, text::SETTINGS_BYTES)?;
    let line = text.trim_matches('\n');
    if line.contains('\n') {
        bail!("{} has several lines; it must hold the secret alone", path.display());
    }
    parse(line).map(Some).map_err(|why| anyhow!("bad secret in {}: {why}", path.display()))
}

pub fn read_users(path: &Path) -> Result<Vec<User>> {
    let text = text::read(path, text::SETTINGS_BYTES)?;
    let lines = (1..).zip(text.lines().map(str::trim));
    let users: Vec<User> = lines
        .filter(|(_, line)| !line.is_empty() && !line.starts_with('#'))
        .map(|(at, line)| user(line).map_err(|why| anyhow!("{}, line {at}: {why}", path.display())))
        .collect::<Result<_>>()?;
    if users.is_empty() {
        bail!("{} names no user, which would let everybody in", path.display());
    }
    Ok(users)
}

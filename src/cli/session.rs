//! One command's dealings with the control plane and with its user.

use std::{fmt::Display, io::Write, path::PathBuf, time::Duration};

use anyhow::{Context, Result, bail};
use clap::Args;
use reqwest::{Method, RequestBuilder};
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::print::{note, say};
use crate::{api::Api, exit::Exit, settings};

const ANSWER_WAIT: Duration = Duration::from_secs(60);

#[derive(Args)]
#[command(next_help_heading = "Connection")]
pub struct Connection {
    /// Print the API's JSON in place of tables
    #[arg(long, global = true)]
    json: bool,
    #[command(flatten)]
    admin: settings::Admin,
    #[command(flatten)]
    token: settings::Token,
    /// A config file to take these settings from
    #[arg(long, global = true, value_name = "FILE")]
    config: Option<PathBuf>,
}

pub struct Session {
    pub api: Api,
    pub wants_json: bool,
}

/// An answer, both as the API wrote it and as far as this program reads it.
pub struct Answer<T> {
    pub json: Value,
    pub value: T,
}

impl Session {
    pub fn new(connection: &Connection) -> Result<Self> {
        let api = Api::new(&connection.admin, &connection.token)?;
        Ok(Self { api, wants_json: connection.json })
    }

    /// `path` is below `/api/v1`.
    pub fn request(&self, method: Method, path: &str) -> RequestBuilder {
        self.api.request(method, &format!("/api/v1{path}"), ANSWER_WAIT)
    }

    pub async fn send<T: DeserializeOwned>(&self, request: RequestBuilder) -> Result<Answer<T>> {
        let json: Value = self.api.json(request).await?;
        let value = T::deserialize(&json)
            .context("cannot read the control plane's answer; is it of another version?")?;
        Ok(Answer { json, value })
    }

    pub async fn get<T: DeserializeOwned>(&self, path: &str) -> Result<Answer<T>> {
        self.send(self.request(Method::GET, path)).await
    }

    /// Fields that are null are left out, so that they keep their defaults.
    pub async fn call<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
        mut body: Value,
    ) -> Result<Answer<T>> {
        if let Some(fields) = body.as_object_mut() {
            fields.retain(|_, value| !value.is_null());
        }
        self.send(self.request(method, path).json(&body)).await
    }

    /// Prints the command's result.
    pub fn show<T, D: Display>(&self, answer: &Answer<T>, text: impl FnOnce(&T) -> D) -> Exit {
        match self.wants_json {
            true => say(format_args!("{:#}", answer.json)),
            false => say(text(&answer.value)),
        }
        Exit::Success
    }

    /// Prints something that comes before the result.
    pub fn tell(&self, text: impl Display) {
        if self.wants_json { note(text) } else { say(text) }
    }
}

/// Fails unless the user agrees, or has agreed in advance with `--yes`.
pub fn confirm(yes: bool, question: &str) -> Result<()> {
    if yes {
        return Ok(());
    }
    let _ = write!(std::io::stderr(), "\n{question} [y/N] ");
    let mut line = String::new();
    if std::io::stdin().read_line(&mut line)? == 0 {
        note("");
        bail!("nobody answered, so nothing was changed; pass --yes to go ahead without asking");
    }
    if !["y", "yes"].contains(&line.trim().to_lowercase().as_str()) {
        bail!("declined; nothing was changed");
    }
    Ok(())
}

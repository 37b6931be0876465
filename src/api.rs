//! An HTTP client of the control plane, for the command line and for a router's link.

use std::time::Duration;

use anyhow::Result;
use reqwest::{Method, RequestBuilder, Response, StatusCode, redirect};
use serde::de::DeserializeOwned;
use slotwise_topology::Secret;

use crate::{
    cli::print::plain,
    http,
    settings::{Admin, Token, values::AdminUrl},
    tls,
};

const CONNECT_WAIT: Duration = Duration::from_secs(3);
const LONGEST_ANSWER_BYTES: usize = 256 << 20;

#[derive(Clone)]
pub struct Api {
    client: reqwest::Client,
    url: AdminUrl,
    token: Option<Secret>,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot reach the control plane at {url}: {why}; is it running, and is --admin right?")]
    Unreachable { url: AdminUrl, why: String },
    #[error("{detail}")]
    Refused { status: StatusCode, detail: String },
    #[error("{url} does not answer as a control plane of this version: {why}")]
    Strange { url: AdminUrl, why: String },
}

impl Api {
    pub fn new(admin: &Admin, token: &Token) -> Result<Self> {
        let tls = match admin.admin.is_tls() {
            true => tls::client(admin.admin_tls_ca.as_deref(), None)?,
            false => tls::unused_client()?,
        };
        // Neither a proxy from the environment nor a redirect may be handed the token.
        let client = reqwest::Client::builder()
            .no_proxy()
            .redirect(redirect::Policy::none())
            .tls_backend_preconfigured((*tls).clone())
            .connect_timeout(CONNECT_WAIT)
            .pool_idle_timeout(http::QUIET_LIMIT / 2)
            .user_agent(concat!("slotwise/", env!("CARGO_PKG_VERSION")))
            .build()?;
        Ok(Self { client, url: admin.admin.clone(), token: token.read()? })
    }

    /// `path` is from the root.
    pub fn request(&self, method: Method, path: &str, limit: Duration) -> RequestBuilder {
        let request = self.client.request(method, format!("{}{path}", self.url)).timeout(limit);
        match &self.token {
            Some(token) => request.bearer_auth(token.expose()),
            None => request,
        }
    }

    /// The body of a successful answer.
    pub async fn bytes(&self, request: RequestBuilder) -> Result<Vec<u8>, Error> {
        let response = request.send().await.map_err(|error| self.unreachable(error))?;
        let status = response.status();
        let body = self.body(response).await?;
        if status.is_success() {
            return Ok(body);
        }
        let problem: serde_json::Value = serde_json::from_slice(&body).unwrap_or_default();
        let detail = match (status, problem["detail"].as_str()) {
            (StatusCode::UNAUTHORIZED, _) => {
                "the control plane wants its token; give the right one with --admin-token".into()
            }
            (_, Some(detail)) => plain(detail),
            (_, None) => return Err(self.strange(format_args!("HTTP {status}"))),
        };
        Err(Error::Refused { status, detail })
    }

    /// An empty body counts as `null`.
    pub async fn json<T: DeserializeOwned>(&self, request: RequestBuilder) -> Result<T, Error> {
        let body = self.bytes(request).await?;
        // Serde's own message can quote a value, and the routers' map holds passwords.
        serde_json::from_slice(if body.is_empty() { b"null" } else { &body }).map_err(|error| {
            self.strange(format_args!("unexpected text at column {}", error.column()))
        })
    }

    async fn body(&self, mut response: Response) -> Result<Vec<u8>, Error> {
        let mut body = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(|error| self.unreachable(error))? {
            body.extend_from_slice(&chunk);
            if body.len() > LONGEST_ANSWER_BYTES {
                return Err(self.strange("the answer is too long"));
            }
        }
        Ok(body)
    }

    fn unreachable(&self, error: reqwest::Error) -> Error {
        let why = anyhow::Error::from(error).root_cause().to_string();
        Error::Unreachable { url: self.url.clone(), why }
    }

    fn strange(&self, why: impl ToString) -> Error {
        Error::Strange { url: self.url.clone(), why: why.to_string() }
    }
}

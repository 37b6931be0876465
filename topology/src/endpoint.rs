//! Where a server is, and how to log in to it.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

const DEFAULT_PORT: u16 = 6379;

/// A host name or IP address with a port. Displayed, and in JSON, as `host:port`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Address {
    /// An IPv6 address has no brackets here.
    pub host: String,
    pub port: u16,
}

/// Text that `Debug` hides and that has no `Display`, so it cannot reach a log by accident.
#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Secret(String);

/// A backend or a Sentinel. `Display` shows the address alone, but `Serialize` keeps the
/// password: serialize it only for owner-only files and the routers' link.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Endpoint {
    pub address: Address,
    #[serde(default)]
    pub tls: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub username: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub password: Option<Secret>,
}

/// Never quotes the input, which may hold a password.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "bad server address: {0}; write host:port or redis://user:password@host:port (rediss:// for TLS)"
)]
pub struct BadEndpoint(String);

impl Secret {
    pub fn new(text: impl Into<String>) -> Self {
        Self(text.into())
    }

    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<secret>")
    }
}

impl Endpoint {
    /// Another server that takes the same login.
    #[must_use]
    pub fn at(&self, address: Address) -> Self {
        Self { address, ..self.clone() }
    }
}

impl FromStr for Endpoint {
    type Err = BadEndpoint;

    fn from_str(text: &str) -> Result<Self, BadEndpoint> {
        let bad = |why: &str| BadEndpoint(why.into());
        let text = text.trim();
        if text.len() > 2048 || text.contains(char::is_control) {
            return Err(bad("it is too long or holds a control character"));
        }
        let full = if text.contains("://") { text.into() } else { format!("redis://{text}") };
        let url = url::Url::parse(&full).map_err(|why| BadEndpoint(why.to_string()))?;
        let tls = match url.scheme() {
            "redis" | "valkey" => false,
            "rediss" | "valkeys" => true,
            _ => return Err(bad("unknown scheme")),
        };
        if !matches!(url.path(), "" | "/" | "/0")
            || url.query().is_some()
            || url.fragment().is_some()
        {
            return Err(bad(
                "it names a database or options, or its password needs percent-encoding",
            ));
        }
        let in_name = |c: char| c.is_ascii_alphanumeric() || "-._".contains(c);
        let host = match url.host() {
            Some(url::Host::Ipv6(ip)) => ip.to_string(),
            Some(host) if host.to_string().chars().all(in_name) => host.to_string().to_lowercase(),
            _ => return Err(bad("the host is missing or is not a host name")),
        };
        let port = url.port().unwrap_or(DEFAULT_PORT);
        if port == 0 {
            return Err(bad("the port is 0"));
        }
        let decode = |part: &str| match percent_encoding::percent_decode_str(part).decode_utf8() {
            Ok(text) => Ok((!text.is_empty()).then(|| text.into_owned())),
            Err(_) => Err(bad("the login is not UTF-8")),
        };
        Ok(Self {
            address: Address { host, port },
            tls,
            username: decode(url.username())?,
            password: decode(url.password().unwrap_or_default())?.map(Secret),
        })
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.address.fmt(f)
    }
}

impl FromStr for Address {
    type Err = BadEndpoint;

    fn from_str(text: &str) -> Result<Self, BadEndpoint> {
        text.parse().map(|endpoint: Endpoint| endpoint.address)
    }
}

impl TryFrom<String> for Address {
    type Error = BadEndpoint;

    fn try_from(text: String) -> Result<Self, BadEndpoint> {
        text.parse()
    }
}

impl From<Address> for String {
    fn from(address: Address) -> Self {
        address.to_string()
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port } = self;
        if host.contains(':') { write!(f, "[{host}]:{port}") } else { write!(f, "{host}:{port}") }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_every_documented_form() {
        for (text, shown) in [
            ("cache:7001", "cache:7001"),
            ("redis://Cache/0", "cache:6379"),
            ("[::1]:7001", "[::1]:7001"),
        ] {
            assert_eq!(text.parse::<Endpoint>().unwrap().to_string(), shown);
        }
        let full: Endpoint = "rediss://app:p%40ss@10.0.0.1:7001".parse().unwrap();
        assert!(full.tls);
        assert_eq!(full.username.as_deref(), Some("app"));
        assert_eq!(full.password.unwrap().expose(), "p@ss");
    }

    #[test]
    fn passwords_stay_out_of_text() {
        let endpoint: Endpoint = "redis://:hunter2@cache:1".parse().unwrap();
        assert!(!format!("{endpoint} {endpoint:?}").contains("hunter2"));
        for bad in
            ["redis://:hunter2@cache:x", "http://:hunter2@cache", "redis://a:1/hunter2@b", ""]
        {
            assert!(!bad.parse::<Endpoint>().unwrap_err().to_string().contains("hunter2"));
        }
    }
}

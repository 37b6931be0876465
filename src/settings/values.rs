//! Reads the values of settings: addresses, sizes, times.

use std::{
    ffi::OsStr,
    fmt,
    net::{IpAddr, SocketAddr, ToSocketAddrs},
    str::FromStr,
    time::Duration,
};

use clap::{Arg, Command, builder::TypedValueParser, error::ErrorKind};
use reqwest::Url;
use slotwise_topology::{Address, Endpoint};

/// A parser for values that may hold a password. Clap's own errors would quote them.
#[derive(Clone)]
pub struct Unquoted<T>(pub fn(&str) -> Result<T, String>);

impl<T: Clone + Send + Sync + 'static> TypedValueParser for Unquoted<T> {
    type Value = T;

    fn parse_ref(&self, _: &Command, arg: Option<&Arg>, value: &OsStr) -> Result<T, clap::Error> {
        value.to_str().ok_or("it is not UTF-8".into()).and_then(self.0).map_err(|why| {
            let name = arg.map(ToString::to_string).unwrap_or_default();
            let message = format!("invalid value for '{name}': {why}\n");
            clap::Error::raw(ErrorKind::ValueValidation, message)
        })
    }
}

pub fn endpoint(text: &str) -> Result<Endpoint, String> {
    text.parse().map_err(|why: slotwise_topology::BadEndpoint| why.to_string())
}

/// `host:port`, or a port alone for loopback.
pub fn listen(text: &str) -> Result<SocketAddr, String> {
    const FORMS: &str = "write host:port, such as 127.0.0.1:6380, [::1]:6380 or localhost:6380";
    let text = text.trim();
    let full = if text.contains(':') { text.into() } else { format!("127.0.0.1:{text}") };
    let found = full.to_socket_addrs().map_err(|why| format!("{why}; {FORMS}"))?;
    // Most clients try a name's IPv4 address, and many try no other.
    match found.min_by_key(SocketAddr::is_ipv6) {
        Some(address) if address.port() != 0 => Ok(address),
        _ => Err(format!("the port must be from 1 to 65535; {FORMS}")),
    }
}

/// A host name or an IP address, with no port.
pub fn host(text: &str) -> Result<String, String> {
    if let Ok(ip) = text.trim_matches(['[', ']']).parse::<IpAddr>() {
        return Ok(ip.to_string());
    }
    let address = text.parse::<Address>().ok().filter(|_| !text.contains([':', '@', '/']));
    address
        .map(|address| address.host)
        .ok_or("write a host name or IP address, with no port".into())
}

pub fn duration(text: &str) -> Result<Duration, String> {
    let allowed = Duration::from_millis(1)..=Duration::from_secs(24 * 3600);
    let time = humantime::parse_duration(text.trim()).ok().filter(|time| allowed.contains(time));
    time.ok_or("write a time from 1ms to 24h with its unit, such as 500ms or 10s".into())
}

pub fn count(text: &str) -> Result<usize, String> {
    let number = text.trim().replace('_', "").parse::<u32>().ok().filter(|&number| number > 0);
    number.map(|number| number as usize).ok_or("write a whole number from 1 to 4294967295".into())
}

/// Bytes. As in `redis.conf`, `1MB` is 1024 × 1024.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Size(pub usize);

const UNITS: [(&str, usize); 4] = [("T", 1 << 40), ("G", 1 << 30), ("M", 1 << 20), ("K", 1 << 10)];

impl FromStr for Size {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const FORMS: &str = "write a size from 1 byte to 1TB, such as 4096, 64KB or 512MB";
        let text = text.trim().to_uppercase().replace('_', "");
        let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
        let named = |(letter, _): &&(&str, usize)| {
            unit.strip_prefix(letter).is_some_and(|rest| ["", "B", "IB"].contains(&rest))
        };
        let factor = match unit {
            "" | "B" => 1,
            _ => UNITS.iter().find(named).ok_or(FORMS)?.1,
        };
        let bytes = number.trim().parse::<f64>().map_err(|_| FORMS)? * factor as f64;
        if (1.0..=UNITS[0].1 as f64).contains(&bytes) {
            Ok(Self(bytes as usize))
        } else {
            Err(FORMS)
        }
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match UNITS.iter().find(|(_, factor)| self.0.is_multiple_of(*factor)) {
            Some((letter, factor)) => write!(f, "{}{letter}B", self.0 / factor),
            None => self.0.fmt(f),
        }
    }
}

/// The root of a control plane, with no slash at its end.
#[derive(Clone, Debug)]
pub struct AdminUrl(String);

impl AdminUrl {
    pub fn parse(text: &str) -> Result<Self, String> {
        const FORMS: &str = "write http://host:port or https://host:port";
        let text = text.trim();
        let full = if text.contains("://") { text.into() } else { format!("http://{text}") };
        let url = Url::parse(&full).map_err(|why| format!("{why}; {FORMS}"))?;
        if !url.username().is_empty() || url.password().is_some() {
            return Err("the URL holds a login; give the token with --admin-token".into());
        }
        let plain = url.query().is_none() && url.fragment().is_none();
        if !plain || !["http", "https"].contains(&url.scheme()) {
            return Err(FORMS.into());
        }
        Ok(Self(url.as_str().trim_end_matches('/').trim_end_matches("/api/v1").into()))
    }

    pub fn is_tls(&self) -> bool {
        self.0.starts_with("https:")
    }
}

impl fmt::Display for AdminUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_read_as_people_write_them() {
        for (text, bytes) in
            [("4096", 4096), ("64kb", 65_536), ("1.5 GiB", 3 << 29), ("2M", 2 << 20), ("1_0B", 10)]
        {
            assert_eq!(text.parse(), Ok(Size(bytes)));
            assert_eq!(Size(bytes).to_string().parse(), Ok(Size(bytes)));
        }
        for bad in ["", "0", "-1", "MB", "1e9", "12 parsecs", "2TB", "nan", "1,5GB", "1é"] {
            assert!(bad.parse::<Size>().is_err(), "{bad}");
        }
    }

    #[test]
    fn a_listening_address_may_be_a_name_or_ipv6_or_a_port() {
        for (text, address) in
            [("localhost:1", "127.0.0.1:1"), ("[::1]:2", "[::1]:2"), ("6380", "127.0.0.1:6380")]
        {
            assert_eq!(listen(text).unwrap().to_string(), address);
        }
        for bad in ["", "127.0.0.1", "127.0.0.1:0", "127.0.0.1:65536"] {
            assert!(listen(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn an_announced_host_has_no_port() {
        assert_eq!(host("[::1]").unwrap(), "::1");
        assert_eq!(host("Cache.internal").unwrap(), "cache.internal");
        assert!(host("cache:7100").is_err() && host("two words").is_err());
    }

    #[test]
    fn the_admin_url_is_reduced_to_its_root() {
        for text in ["admin:8380", "http://admin:8380/", "http://admin:8380/api/v1"] {
            assert_eq!(AdminUrl::parse(text).unwrap().to_string(), "http://admin:8380");
        }
        assert!(!AdminUrl::parse("http://me:hunter2@admin").unwrap_err().contains("hunter2"));
    }
}

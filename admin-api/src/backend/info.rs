//! A backend's `INFO` reply.

use std::sync::Arc;

use slotwise_resp::{Connection, Error, Reply, command, info_field};
use slotwise_topology::Address;

#[derive(Clone, Debug, Default)]
pub struct Info(Arc<str>);

/// One line of the keyspace section.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Database {
    pub number: u32,
    pub keys: u64,
    pub expiring: u64,
}

impl Info {
    /// The default sections.
    pub async fn read(connection: &mut Connection) -> Result<Self, Error> {
        Ok(Self::of(&connection.call(&command!["INFO"]).await?))
    }

    pub fn of(reply: &Reply) -> Self {
        Self(String::from_utf8_lossy(reply.frame().bytes().unwrap_or_default()).into())
    }

    pub fn text(&self, name: &str) -> Option<&str> {
        info_field(&self.0, name)
    }

    /// 0 where the field is missing.
    pub fn number(&self, name: &str) -> u64 {
        self.text(name).and_then(|text| text.parse().ok()).unwrap_or(0)
    }

    pub fn has_section(&self, title: &str) -> bool {
        self.0.lines().any(|line| line.strip_prefix("# ") == Some(title))
    }

    /// New for each start of the server.
    pub fn run_id(&self) -> &str {
        self.text("run_id").unwrap_or_default()
    }

    pub fn is_primary(&self) -> bool {
        self.text("role") == Some("master")
    }

    /// The server that this one is set to follow.
    pub fn upstream(&self) -> Option<Address> {
        Some(Address {
            host: self.text("master_host")?.into(),
            port: self.text("master_port")?.parse().ok()?,
        })
    }

    /// The replicas that are connected, each with whether it has its first copy.
    pub fn replicas(&self) -> impl Iterator<Item = (Address, bool)> {
        self.0.lines().filter_map(|line| {
            let (_, fields) = line.strip_prefix("slave")?.split_once(':')?;
            // Tools that only fetch a copy have no port.
            let port = part(fields, "port")?.parse().ok().filter(|&port| port != 0)?;
            Some((
                Address { host: part(fields, "ip")?.into(), port },
                part(fields, "state")? == "online",
            ))
        })
    }

    /// The databases that hold keys.
    pub fn databases(&self) -> impl Iterator<Item = Database> {
        self.0.lines().filter_map(|line| {
            let (number, fields) = line.strip_prefix("db")?.split_once(':')?;
            Some(Database {
                number: number.parse().ok()?,
                keys: part(fields, "keys")?.parse().ok()?,
                expiring: part(fields, "expires")?.parse().ok()?,
            })
        })
    }

    /// Calls of the commands whose names start with any of `names`. Needs the `commandstats` section.
    pub fn calls(&self, names: &[&str]) -> u64 {
        let calls = |line: &str| {
            let (command, fields) = line.strip_prefix("cmdstat_")?.split_once(':')?;
            let wanted = names.iter().any(|name| command.starts_with(name));
            part(fields, "calls").filter(|_| wanted)?.parse::<u64>().ok()
        };
        self.0.lines().filter_map(calls).sum()
    }

    /// Bytes that the server can still take: up to `maxmemory`, or else to its machine's memory.
    pub fn free_bytes(&self) -> u64 {
        let used =
            self.number("used_memory").saturating_sub(self.number("mem_not_counted_for_evict"));
        let limits = [self.number("maxmemory"), self.number("total_system_memory")];
        limits
            .into_iter()
            .find(|&limit| limit > 0)
            .map_or(u64::MAX, |limit| limit.saturating_sub(used))
    }

    pub fn evicts(&self) -> bool {
        self.text("maxmemory_policy").is_some_and(|policy| policy != "noeviction")
    }

    pub fn keys(&self) -> u64 {
        self.databases().map(|database| database.keys).sum()
    }
}

/// A value in `a=1,b=2`.
fn part<'a>(fields: &'a str, name: &str) -> Option<&'a str> {
    fields.split(',').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))
}

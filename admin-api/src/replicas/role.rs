//! Tells a server whom to follow.

use std::{net::SocketAddr, time::Duration};

use slotwise_resp::{Connection, Error, command};
use slotwise_topology::{Address, Endpoint};
use tokio::{net::lookup_host, time::timeout};

const LOOKUP_PATIENCE: Duration = Duration::from_secs(1);

pub async fn follow(server: &mut Connection, primary: &Endpoint) -> Result<(), Error> {
    lend_login(server, primary).await?;
    let Address { host, port } = &primary.address;
    server.call(&command!["REPLICAOF", host, port.to_string()]).await?;
    persist(server).await
}

pub async fn lead(server: &mut Connection) -> Result<(), Error> {
    server.call(&command!["REPLICAOF", "NO", "ONE"]).await?;
    persist(server).await
}

/// Gives a server our login to `primary`, unless it has one of its own for replication.
pub async fn lend_login(server: &mut Connection, primary: &Endpoint) -> Result<(), Error> {
    if primary.tls {
        if_allowed(server, command!["CONFIG", "SET", "tls-replication", "yes"]).await?;
    }
    let Some(password) = &primary.password else { return Ok(()) };
    let own = match server.call(&command!["CONFIG", "GET", "masterauth"]).await {
        Err(Error::Refused(_)) => return Ok(()),
        reply => reply?.frame().element(1).and_then(|value| value.bytes()).map(<[u8]>::len),
    };
    if own > Some(0) {
        return Ok(());
    }
    let user = primary.username.as_deref().unwrap_or_default();
    if_allowed(
        server,
        command!["CONFIG", "SET", "masteruser", user, "masterauth", password.expose()],
    )
    .await
}

/// So that a restart keeps the role. A server with no configuration file refuses.
async fn persist(server: &mut Connection) -> Result<(), Error> {
    if_allowed(server, command!["CONFIG", "REWRITE"]).await
}

pub async fn if_allowed(server: &mut Connection, command: Vec<u8>) -> Result<(), Error> {
    match server.call(&command).await {
        Ok(_) | Err(Error::Refused(_)) => Ok(()),
        Err(error) => Err(error),
    }
}

/// Servers and Sentinels report IP addresses where the map may have names.
pub async fn is_same_server(a: &Address, b: &Address) -> bool {
    if a == b || a.port != b.port {
        return a == b;
    }
    let (a, b) = tokio::join!(resolve(a), resolve(b));
    a.iter().any(|address| b.contains(address))
}

pub async fn resolve(address: &Address) -> Vec<SocketAddr> {
    match timeout(LOOKUP_PATIENCE, lookup_host((address.host.as_str(), address.port))).await {
        Ok(Ok(found)) => found.collect(),
        _ => Vec::new(),
    }
}

//! Accepts clients on the proxy port and the cluster ports, and hands each to the emptiest worker.

use std::{
    collections::HashMap,
    io::{self, Write},
    net::SocketAddr,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use slotwise_topology::{Shard, ShardId};
use tokio::{
    net::{TcpListener, TcpSocket, TcpStream},
    task::{AbortHandle, JoinSet},
    time,
};

use crate::{
    frontend::Arrival,
    hub::{Hub, lock},
};

const BACKLOG: u32 = 4096;
const KEEPALIVE: Duration = Duration::from_secs(300);
const AFTER_ACCEPT_ERROR: Duration = Duration::from_millis(100);
const REBIND_INTERVAL: Duration = Duration::from_secs(1);

pub fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

pub fn start(hub: &Arc<Hub>, proxy: TcpListener) -> JoinSet<()> {
    let mut tasks = JoinSet::new();
    tasks.spawn(accept(hub.clone(), proxy, None));
    tasks.spawn(cluster_ports(hub.clone()));
    tasks
}

/// Keeps one port open for each shard of the map.
async fn cluster_ports(hub: Arc<Hub>) {
    let mut views = hub.view.subscribe();
    let mut acceptors = JoinSet::new();
    // `None` is a port that could not be opened, and has been reported.
    let mut ports: HashMap<ShardId, Option<AbortHandle>> = HashMap::new();
    loop {
        let view = views.borrow_and_update().clone();
        for (_, acceptor) in ports.extract_if(|id, _| view.map.shard(id).is_none()) {
            acceptor.inspect(AbortHandle::abort);
        }
        while acceptors.try_join_next().is_some() {}
        for shard in &view.map.shards {
            if !matches!(ports.get(&shard.id), Some(Some(_))) {
                let opened = bind_for(&hub, shard)
                    .map(|port| acceptors.spawn(accept(hub.clone(), port, Some(shard.id.clone()))));
                if let (Err(error), false) = (&opened, ports.contains_key(&shard.id)) {
                    tracing::error!(shard = %shard.id, %error, "cannot open a cluster port; free it or change --cluster-listen");
                }
                ports.insert(shard.id.clone(), opened.ok());
            }
        }
        hub.acknowledge_ports(view.map.epoch);
        let _ = time::timeout(REBIND_INTERVAL, views.changed()).await;
    }
}

fn bind_for(hub: &Hub, shard: &Shard) -> Result<TcpListener, String> {
    let first = hub.config.cluster_listen;
    let port = first.port().checked_add(shard.port_offset).ok_or("its number is above 65535")?;
    bind(SocketAddr::new(first.ip(), port)).map_err(|error| format!("port {port}: {error}"))
}

async fn accept(hub: Arc<Hub>, listener: TcpListener, port: Option<ShardId>) {
    let mut failing = false;
    loop {
        match listener.accept().await {
            Ok((tcp, peer)) => {
                failing = false;
                // This fails only for a client that has already gone.
                let _ = admit(&hub, tcp, peer, port.clone());
            }
            Err(error) => {
                lock(&hub.totals).accept_errors += 1;
                if !std::mem::replace(&mut failing, true) {
                    tracing::error!(%error, "cannot accept clients; if descriptors ran out, raise `ulimit -n`");
                }
                time::sleep(AFTER_ACCEPT_ERROR).await;
            }
        }
    }
}

fn admit(hub: &Hub, tcp: TcpStream, peer: SocketAddr, port: Option<ShardId>) -> io::Result<()> {
    let mut tcp = tcp.into_std()?;
    if hub.connections() >= hub.config.limits.connections {
        lock(&hub.totals).rejected_connections += 1;
        return tcp.write_all(b"-ERR max number of clients reached\r\n");
    }
    tcp.set_nodelay(true)?;
    socket2::SockRef::from(&tcp)
        .set_tcp_keepalive(&socket2::TcpKeepalive::new().with_time(KEEPALIVE))?;
    let arrival = Arrival {
        local: tcp.local_addr()?,
        tcp,
        peer,
        port,
        id: hub.next_client_id.fetch_add(1, Ordering::Relaxed),
    };
    if let Some(worker) =
        hub.workers.iter().min_by_key(|worker| worker.clients.load(Ordering::Relaxed))
    {
        worker.clients.fetch_add(1, Ordering::Relaxed);
        worker.send(move |worker| worker.welcome(arrival));
    }
    Ok(())
}

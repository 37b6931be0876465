//! The HTTP port: connections, with or without TLS, and their limits.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use anyhow::{Context, Result};
use axum::{Extension, extract::ConnectInfo};
use hyper::server::conn::http1;
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpListener,
    sync::{Semaphore, watch},
    time::{sleep, timeout},
};
use tokio_rustls::TlsAcceptor;
use tower::Layer;

use crate::tls;

/// Further connections wait in the kernel's queue.
const CONNECTIONS: usize = 4096;
const HEADER_BYTES: usize = 64 * 1024;
/// For a handshake or a request's headers, and so also for an idle connection.
pub const QUIET_LIMIT: Duration = Duration::from_secs(30);
/// Event streams never end by themselves.
const LAST_ANSWERS_WAIT: Duration = Duration::from_secs(1);

/// Bound, but not answering yet.
pub struct Port {
    listener: TcpListener,
    tls: Option<TlsAcceptor>,
    pub url: String,
}

pub struct Server {
    stop: watch::Sender<()>,
}

impl Port {
    pub async fn bind(address: SocketAddr, tls: Option<tls::Server>) -> Result<Self> {
        let listener = TcpListener::bind(address)
            .await
            .with_context(|| format!("cannot listen on {address}; choose another with --http"))?;
        let url = format!("{}://{address}", if tls.is_some() { "https" } else { "http" });
        Ok(Self { listener, tls: tls.map(TlsAcceptor::from), url })
    }

    pub fn serve(self, routes: axum::Router) -> Server {
        let (stop, mut stopped) = watch::channel(());
        let for_connections = stopped.clone();
        tokio::spawn(async move {
            tokio::select! {
                () = self.accept(routes, for_connections) => {}
                _ = stopped.changed() => {}
            }
        });
        Server { stop }
    }

    async fn accept(self, routes: axum::Router, stopped: watch::Receiver<()>) {
        let places = Arc::new(Semaphore::new(CONNECTIONS));
        let mut failing = false;
        while let Ok(place) = places.clone().acquire_owned().await {
            let (socket, peer) = match self.listener.accept().await {
                Ok(accepted) => accepted,
                Err(error) => {
                    if !std::mem::replace(&mut failing, true) {
                        tracing::warn!(%error, "cannot accept HTTP connections");
                    }
                    sleep(Duration::from_millis(100)).await;
                    continue;
                }
            };
            failing = false;
            let _ = socket.set_nodelay(true);
            let (tls, routes, stopped) = (self.tls.clone(), routes.clone(), stopped.clone());
            tokio::spawn(async move {
                let _place = place;
                let Some(tls) = tls else { return answer(socket, peer, routes, stopped).await };
                match timeout(QUIET_LIMIT, tls.accept(socket)).await {
                    Ok(Ok(stream)) => answer(stream, peer, routes, stopped).await,
                    Ok(Err(error)) => tracing::debug!(%peer, %error, "TLS handshake failed"),
                    Err(_) => {}
                }
            });
        }
    }
}

async fn answer(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    peer: SocketAddr,
    routes: axum::Router,
    mut stopped: watch::Receiver<()>,
) {
    let service = TowerToHyperService::new(Extension(ConnectInfo(peer)).layer(routes));
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(QUIET_LIMIT)
        .max_buf_size(HEADER_BYTES)
        .serve_connection(TokioIo::new(stream), service);
    tokio::pin!(connection);
    tokio::select! {
        _ = connection.as_mut() => return,
        _ = stopped.changed() => connection.as_mut().graceful_shutdown(),
    }
    let _ = connection.await;
}

impl Server {
    /// Stops accepting, and lets the requests in flight finish.
    pub async fn shutdown(self) {
        let _ = self.stop.send(());
        let _ = timeout(LAST_ANSWERS_WAIT, self.stop.closed()).await;
    }
}

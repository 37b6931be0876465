//! A client's arrival, the writing of its replies, and its end.

use std::{io, net::SocketAddr, sync::atomic::Ordering};

use bytes::BytesMut;
use slotwise_resp::RequestScanner;
use slotwise_topology::ShardId;

use super::{Client, Intake, Replies, Session, Stall};
use crate::{
    Access,
    hub::lock,
    outbox::KEPT_BYTES,
    socket::Socket,
    worker::{Micros, Phase, SECOND, Worker, client_token},
};

/// How long a client that is to be closed may take to read its last replies.
const LINGER: Micros = 60 * SECOND;

pub struct Arrival {
    pub tcp: std::net::TcpStream,
    pub peer: SocketAddr,
    pub local: SocketAddr,
    pub port: Option<ShardId>,
    pub id: u64,
}

impl Worker {
    pub fn welcome(&mut self, arrival: Arrival) {
        let Arrival { tcp, peer, local, port, id } = arrival;
        let mut session = Session::new(id, peer, local, port, self.now);
        session.access = self.hub.config.users.is_empty().then_some(Access::ReadWrite);
        session.caller.port = session.port.as_ref().and_then(|shard| self.view.position(shard));
        let wanted =
            self.phase == Phase::Serving && session.port.is_some() == session.caller.port.is_some();
        let Some(socket) = self.client_socket(tcp).ok().filter(|_| wanted) else {
            self.hub.workers[self.index].clients.fetch_sub(1, Ordering::Relaxed);
            return;
        };
        self.clients.insert(Client {
            socket: Some(socket),
            input: BytesMut::new(),
            scanner: RequestScanner::default(),
            stall: Stall::None,
            intake: Intake::Open,
            to_read: false,
            to_flush: false,
            is_parked: false,
            parked_since: None,
            gave_up_under: None,
            active_at: self.now,
            replies: Replies::default(),
            session,
            task: None,
            multi: None,
            watch: None,
            subscriptions: None,
        });
    }

    fn client_socket(&self, tcp: std::net::TcpStream) -> io::Result<Socket> {
        let tls = self
            .hub
            .config
            .client_tls
            .clone()
            .map(rustls::ServerConnection::new)
            .transpose()
            .map_err(io::Error::other)?;
        Socket::register(
            tcp,
            tls.map(Into::into),
            self.poll.registry(),
            client_token(self.clients.vacant_key()),
        )
    }

    pub fn flush_client(&mut self, c: usize) {
        let Some(client) = self.clients.get_mut(c) else { return };
        client.to_flush = false;
        let replies = &mut client.replies;
        let mut unsent = false;
        if let Some(socket) = client.socket.as_mut().filter(|_| !replies.is_abandoned()) {
            match replies.out.flush(socket, KEPT_BYTES) {
                Ok(()) => unsent = !replies.out.is_empty() || socket.has_unsent(),
                // What it sent before it left is still run, as Redis would have run it.
                Err(_) => replies.abandon(),
            }
        }
        if replies.unread_bytes() == 0 {
            replies.largest_bytes = 0;
        }
        let finished = client.intake == Intake::Closing
            && !unsent
            && replies.waiting() == 0
            && client.task.is_none();
        if finished {
            self.disconnect(c);
            self.clients.remove(c);
            self.hub.workers[self.index].clients.fetch_sub(1, Ordering::Relaxed);
        } else if client.stall == Stall::Unread && !unsent {
            self.wake(c);
        } else if client.stall == Stall::Unread && client.session.access.is_none() {
            self.disconnect(c);
        } else if unsent {
            self.limit_unread(c);
        }
    }

    /// Disconnects the client if it leaves too much unread.
    pub fn limit_unread(&mut self, c: usize) {
        let Client { replies, session, socket: Some(_), .. } = &self.clients[c] else { return };
        if replies.unread_bytes() > self.limits.unread_bytes.saturating_add(replies.largest_bytes) {
            let (client, limit) = (session.peer, self.limits.unread_bytes);
            tracing::warn!(%client, limit, "disconnecting a client with too many bytes of unread replies");
            lock(&self.hub.totals).slow_clients += 1;
            self.disconnect(c);
        }
    }

    /// Runs no more of the client's commands, and closes it after the replies that it is owed.
    pub fn dismiss(&mut self, c: usize) {
        let client = &mut self.clients[c];
        (client.intake, client.input, client.active_at) =
            (Intake::Closing, BytesMut::new(), self.now);
        if client.task.is_some() {
            self.wake(c);
        }
        self.flush_soon(c);
    }

    /// Closes the client now.
    pub fn disconnect(&mut self, c: usize) {
        let client = &mut self.clients[c];
        if client.socket.take().is_some() {
            client.replies.abandon();
            client.multi = None;
            self.dismiss(c);
            self.unwatch(c);
            self.unsubscribe_all(c);
        }
    }

    /// Once a second: frees idle clients' buffers, and stops waiting for those that never read.
    pub fn tend_clients(&mut self) {
        let mut lingering = Vec::new();
        for (c, client) in &mut self.clients {
            let idle = self.now - client.active_at;
            if idle > SECOND {
                client.replies.shrink();
            }
            if idle > LINGER
                && client.intake == Intake::Closing
                && client.socket.as_ref().is_some_and(|socket| socket.full)
            {
                lingering.push(c);
            }
        }
        lingering.into_iter().for_each(|c| self.disconnect(c));
    }
}

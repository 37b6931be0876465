//! What clients see on the proxy and cluster ports.

mod access;
mod blocking;
mod cluster_ports;
mod gather;
mod keyspace;
mod limits;
mod outages;
mod protocol;
mod pubsub;
mod replicas;
mod scripts;
mod server;
mod transactions;

use std::time::Duration;

use crate::harness::*;

/// Long enough for a wrong reply to arrive. A slow machine can only make a test pass by it.
const A_MOMENT: Duration = Duration::from_millis(150);

/// Three shards, of which the first has the key `b`, the second `c`, and the third `a`.
fn three_shards(flags: &[&str]) -> (Stack, Router, Client) {
    let mut stack = Stack::new();
    let router = stack.serve(3, &[&["--workers=2"], flags].concat());
    (stack, router, router.client())
}

/// The reply to `EXEC`.
fn transaction(client: &mut Client, commands: &[&str]) -> Value {
    client.pipeline([&["MULTI"], commands, &["EXEC"]].concat()).pop().unwrap()
}

/// A new client that waits in this command, which may follow another and a `;`.
fn blocked(router: Router, command: &str) -> Client {
    let mut client = router.client();
    let (id, mut observer) = (client.ok("CLIENT ID").int(), router.client());
    let (before, command) = command.split_once(';').unwrap_or(("PING", command));
    client.ok(before);
    client.send(command);
    let line = cmd!["CLIENT", "LIST", "ID", id];
    wait_until("the client to block", || observer.ok(line.clone()).text().contains("flags=b"));
    assert!(client.is_silent_for(A_MOMENT), "{command} did not block");
    client
}

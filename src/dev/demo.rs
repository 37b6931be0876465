//! Sample data and skewed traffic for `dev --demo`: a small shop, sent through the proxy port.

use std::{
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    time::Duration,
};

use slotwise_resp::{Connection, Connector, Error, Protocol, command};
use slotwise_router::{Access, Config};
use slotwise_topology::{Address, Endpoint};
use tokio::time::{Instant, MissedTickBehavior, interval, sleep};

const PRODUCTS: usize = 20_000;
const USERS: usize = 10_000;
const TICK: Duration = Duration::from_millis(20);
const MEAN_REQUESTS_PER_TICK: f64 = 40.0;

/// Runs until it is dropped, or returns at once if it cannot log in.
pub async fn run(router: &Config) {
    let Some(endpoint) = endpoint(router) else {
        return tracing::warn!("--demo needs a proxy port with no TLS, and a user who may write");
    };
    let connector = Connector { tls: None, timeout: Duration::from_secs(30) };
    loop {
        let outcome = async {
            let mut connection = connector.connect(&endpoint, Protocol::Resp2, "demo").await?;
            stock(&mut connection).await?;
            shop(&mut connection).await
        };
        if let Err(error) = outcome.await {
            tracing::debug!(%error, "the demo's connection broke");
        }
        sleep(Duration::from_secs(1)).await;
    }
}

fn endpoint(router: &Config) -> Option<Endpoint> {
    let writer = router.users.iter().find(|user| user.access == Access::ReadWrite);
    if router.client_tls.is_some() || (writer.is_none() && !router.users.is_empty()) {
        return None;
    }
    let host = match router.listen {
        address if !address.ip().is_unspecified() => address.ip(),
        SocketAddr::V4(_) => Ipv4Addr::LOCALHOST.into(),
        SocketAddr::V6(_) => Ipv6Addr::LOCALHOST.into(),
    };
    Some(Endpoint {
        address: Address { host: host.to_string(), port: router.listen.port() },
        tls: false,
        username: writer.map(|user| user.name.clone()),
        password: writer.map(|user| user.password.clone()),
    })
}

/// Every key starts with `demo:`, so the user's own are safe.
async fn stock(connection: &mut Connection) -> Result<(), Error> {
    let product = |n: usize| {
        let page = format!("Product {n}. {}", "A fine thing to own. ".repeat(2 + n % 30));
        command!["SET", format!("demo:product:{n}"), page, "NX"]
    };
    let user = |n: usize| {
        command!["HSET", format!("demo:user:{n}"), "name", format!("User {n}"), "plan", "free"]
    };
    let mut commands: Vec<_> = (0..PRODUCTS).map(product).chain((0..USERS).map(user)).collect();
    commands.push(command!["SET", "demo:front-page", "Welcome! ".repeat(100), "NX"]);
    for batch in commands.chunks(500) {
        connection.pipeline(&batch.concat(), batch.len()).await?;
    }
    Ok(())
}

async fn shop(connection: &mut Connection) -> Result<(), Error> {
    let (start, mut ticks) = (Instant::now(), interval(TICK));
    ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
    loop {
        ticks.tick().await;
        let tide = 1.0 + 0.3 * (start.elapsed().as_secs_f64() / 20.0).sin();
        let count = (MEAN_REQUESTS_PER_TICK * tide) as usize;
        let batch: Vec<u8> = (0..count).flat_map(|_| visit()).collect();
        connection.pipeline(&batch, count).await?;
    }
}

fn visit() -> Vec<u8> {
    let (product, user) = (popular(PRODUCTS).to_string(), fastrand::usize(..USERS));
    match fastrand::u8(..100) {
        0..15 => command!["GET", "demo:front-page"],
        15..65 => command!["GET", format!("demo:product:{product}")],
        65..75 => command!["HGETALL", format!("demo:user:{user}")],
        75..83 => command!["GET", format!("demo:session:{user}")],
        83..91 => command!["SET", format!("demo:session:{user}"), product, "EX", "120"],
        91..95 => command!["INCR", format!("demo:views:{product}")],
        95..98 => command!["ZINCRBY", "demo:best-sellers", "1", product],
        _ => command!["XADD", "demo:orders", "MAXLEN", "~", "1000", "*", "product", product],
    }
}

/// Nearly Zipf: the chance of rank `n` falls as `1 / n`.
fn popular(count: usize) -> usize {
    (count as f64).powf(fastrand::f64()) as usize - 1
}

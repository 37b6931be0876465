//! `slotwise dev`: real local servers, and `serve` in front of them.

mod demo;
mod servers;

use std::{io::Write, net::SocketAddr, path::PathBuf, time::Duration};

use anyhow::{Context, Result, bail};
use axum::{body::Body, http::Request};
use clap::{Args, value_parser};
use serde_json::{Value, json};
use slotwise_topology::{Address, Endpoint};
use tokio::time::{sleep, timeout};
use tower::ServiceExt;

pub use self::servers::tether;
use self::servers::{Role, Servers};
use crate::{
    daemon::{self, Stop},
    planes::{Running, Serve},
    settings,
};

const SHARDS: u16 = 3;
const SENTINELS: u16 = 3;
const MOST_REPLICAS: u16 = 5;
const READY_WAIT: Duration = Duration::from_secs(60);

#[derive(Args)]
pub struct Dev {
    /// Give each shard this many replicas, and start three Sentinels
    #[arg(long, value_name = "N", default_value = "0", value_parser = value_parser!(u16).range(..=i64::from(MOST_REPLICAS)))]
    replicas: u16,
    /// Add sample data, and keep skewed traffic running
    #[arg(long)]
    demo: bool,
    /// The program to start [default: redis-server, or else valkey-server]
    #[arg(long, value_name = "PROGRAM")]
    redis_server: Option<PathBuf>,
    /// The servers' ports count up from this one
    #[arg(long, value_name = "PORT", default_value = "7001", value_parser = value_parser!(u16).range(1..65_500))]
    first_backend_port: u16,
    #[command(flatten)]
    serve: Serve,
}

impl Dev {
    pub fn run(&self) -> Result<()> {
        daemon::run(&self.serve.process, async |stop| {
            // Bad settings should be told before any server starts.
            self.serve.router.config(&self.serve.process)?;
            let dir = self.serve.process.data_dir.join("servers");
            let mut servers = Servers::new(self.redis_server.as_deref(), dir)?;
            let outcome = self.run_on(&mut servers, stop).await;
            servers.stop().await;
            outcome
        })
    }

    async fn run_on(&self, servers: &mut Servers, stop: &mut Stop) -> Result<()> {
        let running = tokio::select! {
            running = self.start(servers) => running?,
            () = stop.asked() => return Ok(()),
        };
        let router = self.serve.router.config(&self.serve.process)?;
        tokio::select! {
            () = demo::run(&router), if self.demo => stop.asked().await,
            () = stop.asked() => {}
        }
        stop.finish(running).await;
        Ok(())
    }

    /// The ports are the primaries', the spare's, the Sentinels', and then each round of replicas.
    async fn start(&self, servers: &mut Servers) -> Result<Running> {
        let first = self.first_backend_port;
        let (spare, first_sentinel) = (first + SHARDS, first + SHARDS + 1);
        let first_replica = first_sentinel + SENTINELS;
        servers.refuse_other_ports(first)?;
        // A replica of an earlier run may be a primary by now, so it is never left out.
        let had = |round: &u16| servers.ran_before(first_replica + round * SHARDS);
        let rounds = self.replicas.max((0..MOST_REPLICAS).take_while(had).count() as u16);
        let replicas = first_replica..first_replica + rounds * SHARDS;
        let sentinels = first_sentinel..if rounds > 0 { first_replica } else { first_sentinel };

        servers.start(Role::Backend, (first..=spare).chain(replicas.clone())).await?;
        servers.start(Role::Sentinel, sentinels.clone()).await?;
        let given = settings::Servers {
            backend: (first..spare).map(local).collect(),
            sentinel: sentinels.map(local).collect(),
        };
        let running = self.serve.start(&given).await?;
        let ready = async {
            while !running.planes.is_ready() {
                sleep(Duration::from_millis(10)).await;
            }
        };
        timeout(READY_WAIT, ready).await.context("the router did not become ready")?;

        let topology = self.ask(&running, "/topology", None).await?;
        let unused =
            |port| !topology["shards"].to_string().contains(&format!("\"{}\"", local(port)));
        for port in replicas.filter(|&port| unused(port)) {
            let path = format!("/shards/s{}/replicas", (port - first_replica) % SHARDS + 1);
            let replica = json!({"address": local(port).to_string()});
            if let Err(error) = self.ask(&running, &path, Some(replica)).await {
                tracing::warn!(%error, port, "a replica was not added");
            }
        }
        servers.save_roles().await;
        self.greet(&running, unused(spare).then(|| local(spare)));
        Ok(running)
    }

    /// Calls the API in memory, which works whatever certificate the HTTP port has.
    async fn ask(&self, running: &Running, path: &str, body: Option<Value>) -> Result<Value> {
        let http = &self.serve.process.http;
        let mut request = Request::builder()
            .method(if body.is_some() { "POST" } else { "GET" })
            .uri(format!("/api/v1{path}"))
            .header("host", "localhost");
        if let Some(token) = http.token.read()? {
            request = request.header("authorization", format!("Bearer {}", token.expose()));
        }
        let request = request.body(body.map_or(Body::empty(), |body| body.to_string().into()))?;
        let control_plane = running.planes.control_plane.as_ref().context("no control plane")?;
        let (head, body) = control_plane.routes().oneshot(request).await?.into_parts();
        let answer: Value = serde_json::from_slice(&axum::body::to_bytes(body, 16 << 20).await?)?;
        if !head.status.is_success() {
            bail!("{}", answer["detail"].as_str().unwrap_or(head.status.as_str()));
        }
        Ok(answer)
    }

    fn greet(&self, running: &Running, spare: Option<Endpoint>) {
        let (router, url) = (&self.serve.router, &running.url);
        let (proxy, cluster) = (router.listen, router.cluster_listen);
        let data = self.serve.process.data_dir.display();
        let post = |path: &str, body: &str| format!("curl {url}/api/v1/{path} -d '{body}'");
        let second = match &spare {
            Some(spare) => post("shards", &format!(r#"{{"primary":"{spare}"}}"#)),
            None => format!("curl {url}/api/v1/topology"),
        };
        let spare = spare.map_or("now in use".into(), |spare| spare.to_string());
        let (cli, third) = (redis_cli(proxy), post("rebalance", "{}"));
        let _ = writeln!(
            std::io::stdout(),
            "
Slotwise is running. Ctrl-C stops it; its data stays in {data}.

  Redis clients     {proxy}
  Cluster clients   {cluster}
  Dashboard         {url}
  Spare server      {spare}

Try, in another terminal:

  {cli} set greeting hello
  {second}
  {third}
"
        );
    }
}

fn redis_cli(address: SocketAddr) -> String {
    match address.ip().to_string().as_str() {
        "127.0.0.1" | "0.0.0.0" => format!("redis-cli -p {}", address.port()),
        host => format!("redis-cli -h {host} -p {}", address.port()),
    }
}

fn local(port: u16) -> Endpoint {
    let address = Address { host: "127.0.0.1".into(), port };
    Endpoint { address, tls: false, username: None, password: None }
}

//! Starts and stops what one process runs: a control plane, a router, or both.

use std::sync::Arc;

use anyhow::Result;
use clap::Args;
use slotwise_admin_api::ControlPlane;
use slotwise_router::Router;

use crate::{api::Api, http, link, probes, settings};

#[derive(Args)]
#[group(skip)]
pub struct Serve {
    #[command(flatten)]
    pub process: settings::Process,
    #[command(flatten)]
    pub control_plane: settings::ControlPlane,
    #[command(flatten)]
    pub router: settings::Router,
}

#[derive(Args)]
pub struct AdminAlone {
    #[command(flatten)]
    pub process: settings::Process,
    #[command(flatten)]
    servers: settings::Servers,
    #[command(flatten)]
    control_plane: settings::ControlPlane,
}

#[derive(Args)]
pub struct RouterAlone {
    #[command(flatten)]
    admin: settings::Admin,
    #[command(flatten)]
    pub process: settings::Process,
    #[command(flatten)]
    router: settings::Router,
}

#[derive(Clone)]
pub struct Planes {
    pub control_plane: Option<ControlPlane>,
    pub router: Option<Router>,
}

pub struct Running {
    pub planes: Planes,
    pub url: String,
    http: http::Server,
}

impl Serve {
    pub async fn start(&self, servers: &settings::Servers) -> Result<Running> {
        let Self { process, control_plane, router } = self;
        let (mut control_plane, router) =
            (control_plane.config(process, servers)?, router.config(process)?);
        control_plane.first_cluster_port = router.cluster_listen.port();
        let port =
            http::Port::bind(process.http.control_plane_address(), process.http.tls()?).await?;
        let control_plane = ControlPlane::start(control_plane).await?;
        let listen = router.listen;
        let router = Router::start(router, Arc::new(link::InMemory(control_plane.clone()))).await?;
        tracing::info!(proxy = %listen, http = %port.url, "control plane and router started");
        Ok(Planes { control_plane: Some(control_plane), router: Some(router) }.serve(port))
    }
}

impl AdminAlone {
    pub async fn start(&self) -> Result<Running> {
        let (config, http) =
            (self.control_plane.config(&self.process, &self.servers)?, &self.process.http);
        let port = http::Port::bind(http.control_plane_address(), http.tls()?).await?;
        let control_plane = ControlPlane::start(config).await?;
        tracing::info!(http = %port.url, "control plane started");
        Ok(Planes { control_plane: Some(control_plane), router: None }.serve(port))
    }
}

impl RouterAlone {
    pub async fn start(&self) -> Result<Running> {
        let (config, http) = (self.router.config(&self.process)?, &self.process.http);
        let link = Api::new(&self.admin, &http.token)?;
        let port = http::Port::bind(http.router_address(), http.tls()?).await?;
        let router = Router::start(config, Arc::new(link)).await?;
        let (listen, admin) = (self.router.listen, &self.admin.admin);
        tracing::info!(proxy = %listen, http = %port.url, %admin, "router started");
        Ok(Planes { control_plane: None, router: Some(router) }.serve(port))
    }
}

impl Planes {
    fn serve(self, port: http::Port) -> Running {
        let api = self.control_plane.as_ref().map(ControlPlane::routes).unwrap_or_default();
        let (url, routes) = (port.url.clone(), api.merge(probes::routes(self.clone())));
        Running { planes: self, url, http: port.serve(routes) }
    }

    pub fn is_ready(&self) -> bool {
        self.control_plane.as_ref().is_none_or(ControlPlane::is_ready)
            && self.router.as_ref().is_none_or(Router::is_ready)
    }

    /// One OpenMetrics document for each plane.
    pub fn metrics(&self) -> Vec<String> {
        let control_plane = self.control_plane.iter().map(ControlPlane::metrics);
        control_plane.chain(self.router.iter().map(Router::metrics)).collect()
    }
}

impl Running {
    /// The router goes first: its last requests may wait for the control plane to end a hold.
    pub async fn shutdown(self) {
        if let Some(router) = &self.planes.router {
            router.shutdown().await;
        }
        if let Some(control_plane) = &self.planes.control_plane {
            control_plane.shutdown().await;
        }
        self.http.shutdown().await;
    }
}

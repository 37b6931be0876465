//! The control plane: the REST API, the store, the routers' link, and the mover.
//!
//! It is never on a request's path. It decides who owns each slot, writes that down, and tells the
//! routers and the backends.

mod access;
mod alerts;
mod api;
mod backend;
mod backup;
mod check;
mod clock;
mod cluster;
mod config;
mod events;
mod link;
mod load;
mod metrics;
mod migration;
mod mover;
mod pin;
mod plane;
mod planning;
mod problem;
mod recover;
mod replicas;
mod routers;
mod sample;
mod sentinel;
mod settings;
mod standstill;
mod start;
mod store;

use std::{sync::Arc, time::Duration};

use slotwise_topology::link::{Answer, Request};
use tokio::time::timeout;

use crate::plane::Plane;
pub use crate::{config::Config, problem::Problem, start::StartError};

/// The JSON documents of the API, for its clients.
pub mod model {
    pub use crate::alerts::{Alert, AlertKind, Severity};
    pub use crate::api::databases::DatabaseView;
    pub use crate::api::events::EventPage;
    pub use crate::api::load::Load;
    pub use crate::api::locate::Location;
    pub use crate::api::topology::{Link, ReplicaView, ShardView, Topology};
    pub use crate::check::{CheckReport, Strays};
    pub use crate::events::Event;
    pub use crate::load::hot_keys::HotKey;
    pub use crate::migration::{Migration, MigrationState, Transfer};
    pub use crate::planning::view::{Holding, PlanView};
    pub use crate::routers::RouterView;
    pub use crate::settings::Settings;
}

const HAND_OVER_WAIT: Duration = Duration::from_secs(6);

#[derive(Clone)]
pub struct ControlPlane(Arc<Plane>);

impl ControlPlane {
    /// Opens the data directory and carries on from what it holds. Only a first start needs the
    /// backends to be up.
    pub async fn start(config: Config) -> Result<Self, StartError> {
        let plane = start::open(config).await?;
        plane.spawn(backend::watch::run(plane.clone()));
        plane.spawn(migration::schedule::run(plane.clone()));
        plane.spawn(replicas::tend::run(plane.clone()));
        plane.spawn(sentinel::run(plane.clone()));
        plane.spawn(routers::report_losses(plane.clone()));
        plane.spawn(load::run(plane.clone()));
        plane.spawn(sample::run(plane.clone()));
        plane.spawn(alerts::run(plane.clone()));
        plane.spawn(planning::automatic::run(plane.clone()));
        Ok(Self(plane))
    }

    /// `/api/v1/*`, the routers' link, and the dashboard.
    pub fn routes(&self) -> axum::Router {
        api::routes(self.0.clone())
    }

    /// Answers a router in this process.
    pub async fn link(&self, request: Request) -> Result<Answer, Problem> {
        link::answer(&self.0, request).await
    }

    pub fn is_ready(&self) -> bool {
        self.0.cluster.halted().is_none()
    }

    pub fn metrics(&self) -> String {
        metrics::render(&self.0)
    }

    /// Stops all work. Migrations carry on at the next start.
    pub async fn shutdown(&self) {
        // A hand-over that is cut short would keep its slots held until the next start.
        let _turn = timeout(HAND_OVER_WAIT, self.0.turn.lock()).await;
        self.0.stop_tasks().await;
        self.0.events.flush().await;
        self.0.store.close().await;
    }
}

//! The HTTP routes, and the OpenAPI document that is generated from them.

#![allow(unused_qualifications, reason = "utoipa expands `params(Type)` to full paths")]

mod dashboard;
pub mod databases;
pub mod events;
pub mod extract;
mod history;
pub mod load;
pub mod locate;
pub mod migrations;
mod openapi;
mod plans;
mod replicas;
mod settings;
mod shards;
mod simulations;
mod strategies;
pub mod topology;
mod upkeep;

use std::sync::Arc;

use axum::{
    Json, Router,
    extract::{Request, State},
    http::{Method, StatusCode, Uri},
    middleware::{self, Next},
    response::{IntoResponse, Response},
    routing::{get, post},
};
use slotwise_topology::link;
use utoipa_axum::{router::OpenApiRouter, routes};

use self::extract::Body;
pub use self::openapi::Ranges;
use crate::{Problem, access, plane::Plane};

pub const PREFIX: &str = "/api/v1";

/// The state that handlers extract.
pub type Shared = State<Arc<Plane>>;

fn documented() -> OpenApiRouter<Arc<Plane>> {
    OpenApiRouter::default()
        .routes(routes!(topology::show))
        .routes(routes!(locate::locate))
        .routes(routes!(shards::list, shards::add))
        .routes(routes!(shards::show, shards::change, shards::remove))
        .routes(routes!(migrations::list, migrations::start))
        .routes(routes!(migrations::show, migrations::throttle))
        .routes(routes!(migrations::pause))
        .routes(routes!(migrations::resume))
        .routes(routes!(migrations::cancel))
        .routes(routes!(replicas::add))
        .routes(routes!(replicas::remove))
        .routes(routes!(replicas::fail_over))
        .routes(routes!(replicas::set_primary))
        .routes(routes!(replicas::plan))
        .routes(routes!(upkeep::check))
        .routes(routes!(upkeep::repair))
        .routes(routes!(upkeep::back_up))
        .routes(routes!(databases::list))
        .routes(routes!(databases::pin, databases::unpin))
        .routes(routes!(plans::plan))
        .routes(routes!(plans::rebalance))
        .routes(routes!(strategies::compare))
        .routes(routes!(simulations::simulate))
        .routes(routes!(load::show))
        .routes(routes!(load::slots))
        .routes(routes!(history::history))
        .routes(routes!(history::heatmap))
        .routes(routes!(load::hot_keys))
        .routes(routes!(load::alerts))
        .routes(routes!(events::list))
        .routes(routes!(events::follow))
        .routes(routes!(settings::show, settings::change))
}

pub fn routes(plane: Arc<Plane>) -> Router {
    let (api, document) = OpenApiRouter::default().nest(PREFIX, documented()).split_for_parts();
    let document = Json(Arc::new(openapi::complete(document)));
    let routes = api
        .route(&format!("{PREFIX}/openapi.json"), get(async move || document))
        .layer(middleware::from_fn_with_state(plane.clone(), finish_changes))
        .route(link::PATH, post(answer_router))
        .fallback(no_route)
        .method_not_allowed_fallback(no_method)
        .with_state(plane.clone());
    access::guarded(routes, plane)
}

/// Runs a change to its end even if its client hangs up, so that none is left half made.
async fn finish_changes(State(plane): Shared, request: Request, next: Next) -> Response {
    if let Err(problem) = plane.cluster.refuse_if_halted() {
        return problem.into_response();
    }
    if request.method().is_safe() {
        return next.run(request).await;
    }
    let outcome = tokio::spawn(next.run(request)).await;
    outcome.unwrap_or_else(|error| Problem::internal(error).into_response())
}

async fn answer_router(
    State(plane): Shared,
    Body(request): Body<serde_json::Value>,
) -> Result<Json<link::Answer>, Problem> {
    // A newer router's messages may not parse, so its version is read first.
    crate::link::check_protocol(request["protocol"].as_u64().unwrap_or(0))?;
    let request = serde_json::from_value(request).map_err(Problem::invalid)?;
    crate::link::answer(&plane, request).await.map(Json)
}

async fn no_route(method: Method, uri: Uri) -> Result<Response, Problem> {
    dashboard::serve(&method, &uri).ok_or_else(|| {
        let path = uri.path();
        Problem::not_found(format!("there is nothing at {path:.200}; see {PREFIX}/openapi.json"))
    })
}

async fn no_method(method: Method, uri: Uri) -> Problem {
    let detail = format!("{:.200} does not take {method}; see the Allow header", uri.path());
    Problem::new(StatusCode::METHOD_NOT_ALLOWED, detail)
}

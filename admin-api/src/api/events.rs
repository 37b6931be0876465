//! `GET /events` and its stream.

use std::convert::Infallible;

use axum::{
    Json,
    extract::State,
    http::{HeaderMap, StatusCode},
    response::sse::{self, KeepAlive, Sse},
};
use futures_util::{Stream, StreamExt, stream};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::{Shared, extract::Query};
use crate::{
    Problem,
    events::{self, Event},
    settings::within,
};

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Page {
    /// Only events with a lower id.
    before: Option<u64>,
    /// 100 by default.
    #[param(minimum = 1, maximum = 1000, example = 100)]
    limit: Option<u32>,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Resume {
    /// Start with the events after this id, as does a `Last-Event-ID` header. By default only new
    /// events come.
    after: Option<u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct EventPage {
    /// Newest first.
    pub events: Vec<Event>,
    /// The `before` of the next page. Null on the last.
    #[schema(example = 12)]
    pub next_before: Option<u64>,
}

/// List the events
#[utoipa::path(get, path = "/events", tag = "events", operation_id = "list_events", params(Page),
    responses((status = 200, description = "One page of the last 10,000 events", body = EventPage)))]
pub async fn list(
    State(plane): Shared,
    Query(page): Query<Page>,
) -> Result<Json<EventPage>, Problem> {
    let limit = page.limit.unwrap_or(100);
    within("limit", limit, 1, 1000)?;
    plane.events.flush().await;
    let mut events =
        events::before(&plane.store.pool, page.before.unwrap_or(u64::MAX), limit + 1).await?;
    let more = events.len() > limit as usize;
    events.truncate(limit as usize);
    Ok(Json(EventPage {
        next_before: events.last().filter(|_| more).map(|event| event.id),
        events,
    }))
}

/// Follow the events
#[utoipa::path(get, path = "/events/stream", tag = "events", operation_id = "follow_events", params(Resume),
    responses((status = 200, description = "Server-sent events, each with one event as JSON",
        content_type = "text/event-stream", body = String)))]
pub async fn follow(
    State(plane): Shared,
    Query(resume): Query<Resume>,
    headers: HeaderMap,
) -> Result<Sse<impl Stream<Item = Result<sse::Event, Infallible>>>, Problem> {
    let too_many = |_| {
        Problem::new(StatusCode::TOO_MANY_REQUESTS, "too many event streams are open; close one")
    };
    let place = plane.events.followers.clone().try_acquire_owned().map_err(too_many)?;
    let seen = headers.get("last-event-id").and_then(|id| id.to_str().ok()?.parse().ok());
    let last = match seen.or(resume.after) {
        Some(id) => id,
        None => events::before(&plane.store.pool, u64::MAX, 1)
            .await?
            .first()
            .map_or(0, |event| event.id),
    };
    // Reading from the store means that a slow follower misses nothing, and queues nothing.
    let batches = stream::unfold((plane, last, place), async |(plane, last, place)| {
        let batch = plane.events.next_after(&plane.store.pool, last).await?;
        let last = batch.last()?.id;
        Some((stream::iter(batch), (plane, last, place)))
    });
    let message = |event: Event| {
        Ok(sse::Event::default()
            .id(event.id.to_string())
            .data(serde_json::json!(event).to_string()))
    };
    Ok(Sse::new(batches.flatten().map(message)).keep_alive(KeepAlive::default()))
}

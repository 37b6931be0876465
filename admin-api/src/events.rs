//! The event log: one line for each change and alert, kept in SQLite.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use sqlx::SqlitePool;
use tokio::sync::{Semaphore, mpsc, oneshot, watch};

use crate::{clock, store};

const KEPT_EVENTS: i64 = 10_000;
const QUEUED_EVENTS: usize = 1024;
const MAX_FOLLOWERS: usize = 256;
const STREAM_BATCH: u32 = 100;

#[derive(Clone, Debug, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Event {
    #[schema(example = 12)]
    pub id: u64,
    /// Milliseconds since 1970.
    #[schema(example = 1797856910000_u64)]
    pub at_ms: u64,
    #[schema(example = "shard_added")]
    pub kind: String,
    #[schema(example = "shard s4 (127.0.0.1:7004) was added")]
    pub text: String,
}

#[derive(Clone)]
pub struct Events {
    queue: mpsc::Sender<Entry>,
    /// Changes whenever events have been stored.
    stored: watch::Receiver<()>,
    /// One permit for each open stream.
    pub followers: Arc<Semaphore>,
}

enum Entry {
    Event { at_ms: u64, kind: &'static str, text: String },
    Flush(oneshot::Sender<()>),
}

impl Events {
    pub fn start(pool: SqlitePool) -> Self {
        let (queue, entries) = mpsc::channel(QUEUED_EVENTS);
        let (announce, stored) = watch::channel(());
        tokio::spawn(write(pool, entries, announce));
        Self { queue, stored, followers: Arc::new(Semaphore::new(MAX_FOLLOWERS)) }
    }

    /// Logs the event and stores it soon. Never waits.
    pub fn record(&self, kind: &'static str, text: impl Into<String>) {
        let text = text.into();
        tracing::info!(event = kind, "{text}");
        if self.queue.try_send(Entry::Event { at_ms: clock::now_ms(), kind, text }).is_err() {
            tracing::warn!(event = kind, "the store is behind, so the event log lacks this event");
        }
    }

    /// Waits until the events recorded so far are stored.
    pub async fn flush(&self) {
        let (done, flushed) = oneshot::channel();
        if self.queue.send(Entry::Flush(done)).await.is_ok() {
            let _ = flushed.await;
        }
    }

    /// Waits for events with a higher id, and returns the oldest. `None` if the store fails.
    pub async fn next_after(&self, pool: &SqlitePool, id: u64) -> Option<Vec<Event>> {
        let query = "SELECT id, at_ms, kind, text FROM events WHERE id > ? ORDER BY id LIMIT ?";
        let mut stored = self.stored.clone();
        loop {
            stored.mark_unchanged();
            let events = select(pool, query, id, STREAM_BATCH).await.ok()?;
            if !events.is_empty() {
                return Some(events);
            }
            stored.changed().await.ok()?;
        }
    }
}

/// Events with a lower id, newest first.
pub async fn before(pool: &SqlitePool, id: u64, limit: u32) -> sqlx::Result<Vec<Event>> {
    let query = "SELECT id, at_ms, kind, text FROM events WHERE id < ? ORDER BY id DESC LIMIT ?";
    select(pool, query, id, limit).await
}

async fn select(
    pool: &SqlitePool,
    query: &'static str,
    id: u64,
    limit: u32,
) -> sqlx::Result<Vec<Event>> {
    let query = sqlx::query_as(query).bind(i64::try_from(id).unwrap_or(i64::MAX)).bind(limit);
    let rows = query.fetch_all(pool).await?.into_iter();
    Ok(rows.map(|(id, at_ms, kind, text)| Event { id, at_ms, kind, text }).collect())
}

async fn write(pool: SqlitePool, mut queue: mpsc::Receiver<Entry>, announce: watch::Sender<()>) {
    let mut entries = Vec::new();
    while queue.recv_many(&mut entries, QUEUED_EVENTS).await > 0 {
        let (mut statements, mut waiting) = (Vec::new(), Vec::new());
        for entry in entries.drain(..) {
            match entry {
                Entry::Event { at_ms, kind, text } => statements.push(
                    sqlx::query("INSERT INTO events (at_ms, kind, text) VALUES (?, ?, ?)")
                        .bind(at_ms as i64)
                        .bind(kind)
                        .bind(text),
                ),
                Entry::Flush(done) => waiting.push(done),
            }
        }
        if !statements.is_empty() {
            let trim = "DELETE FROM events WHERE id <= (SELECT max(id) FROM events) - ?";
            statements.push(sqlx::query(trim).bind(KEPT_EVENTS));
            match store::commit(&pool, statements).await {
                Ok(()) => announce.send_replace(()),
                // A router may leave while the control plane stops. The event is in the log.
                Err(sqlx::Error::PoolClosed) => {}
                Err(error) => tracing::error!("events could not be stored: {error}"),
            }
        }
    }
}

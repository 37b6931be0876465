//! The event log: one line for each change and alert, kept in SQLite.

use serde::{Deserialize, Serialize};
use sqlx::SqlitePool;
use tokio::sync::{mpsc, oneshot, watch};

use crate::{clock, store};

const KEPT_EVENTS: i64 = 10_000;
const QUEUED_EVENTS: usize = 1024;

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
    pub stored: watch::Receiver<()>,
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
        Self { queue, stored }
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
                Err(error) => tracing::error!("events could not be stored: {error}"),
            }
        }
    }
}

//! The scripts that clients have used, kept for shards that are added, restarted or promoted.

use std::sync::atomic::{AtomicU64, Ordering};

use slotwise_resp::{Connection, Error, command};
use sqlx::SqlitePool;

use crate::{plane::Plane, store};

/// Beyond either limit the oldest are forgotten. A client that then gets `NOSCRIPT` loads again.
const KEPT_SCRIPTS: i64 = 10_000;
const KEPT_BYTES: i64 = 64 << 20;

/// Counts `SCRIPT FLUSH`, across restarts.
pub struct Flushes(AtomicU64);

impl Flushes {
    pub async fn load(pool: &SqlitePool) -> sqlx::Result<Self> {
        let read = sqlx::query_scalar("SELECT value FROM counters WHERE name = 'script_flushes'");
        let count: Option<i64> = read.fetch_optional(pool).await?;
        Ok(Self(AtomicU64::new(count.unwrap_or(0) as u64)))
    }

    pub fn count(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

pub async fn remember(plane: &Plane, bodies: Vec<Vec<u8>>) -> sqlx::Result<()> {
    let insert = |body: Vec<u8>| {
        let sha = sha1_smol::Sha1::from(&body).digest().to_string();
        sqlx::query("INSERT OR IGNORE INTO scripts (sha, body) VALUES (?, ?)").bind(sha).bind(body)
    };
    let trim = "DELETE FROM scripts WHERE id IN (SELECT id FROM (SELECT id, \
                count(*) OVER newer AS scripts, sum(length(body)) OVER newer AS bytes FROM scripts \
                WINDOW newer AS (ORDER BY id DESC)) WHERE scripts > ? OR bytes > ?)";
    let trim = sqlx::query(trim).bind(KEPT_SCRIPTS).bind(KEPT_BYTES);
    store::commit(&plane.store.pool, bodies.into_iter().map(insert).chain([trim]).collect()).await
}

pub async fn forget_all(plane: &Plane) -> sqlx::Result<()> {
    let count = "INSERT INTO counters VALUES ('script_flushes', 1) \
                 ON CONFLICT DO UPDATE SET value = value + 1";
    let statements = vec![sqlx::query("DELETE FROM scripts"), sqlx::query(count)];
    store::commit(&plane.store.pool, statements).await?;
    plane.script_flushes.0.fetch_add(1, Ordering::Relaxed);
    Ok(())
}

/// Loads the scripts that were stored after number `last`, and returns the newest number.
pub async fn load_after(
    plane: &Plane,
    server: &mut Connection,
    mut last: i64,
) -> Result<i64, Error> {
    loop {
        let page =
            sqlx::query_as("SELECT id, body FROM scripts WHERE id > ? ORDER BY id LIMIT 100");
        let page: Vec<(i64, Vec<u8>)> =
            page.bind(last).fetch_all(&plane.store.pool).await.map_err(std::io::Error::other)?;
        let Some((newest, _)) = page.last() else { return Ok(last) };
        let load: Vec<u8> =
            page.iter().flat_map(|(_, body)| command!["SCRIPT", "LOAD", body]).collect();
        // One that does not compile here is its client's to find out about.
        server.pipeline(&load, page.len()).await?;
        last = *newest;
    }
}

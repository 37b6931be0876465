//! The migrations: unfinished ones in memory, and all of them in the store.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
    time::Duration,
};

use slotwise_topology::ShardId;
use sqlx::SqlitePool;
use tokio::{
    sync::{mpsc, oneshot},
    time::timeout,
};

use super::{
    Migration, MigrationState,
    job::{Job, Stored},
};
use crate::{
    Problem,
    plane::lock,
    store::{Statement, from_json},
};

/// Below this a lane could not hold one batch.
const LEAST_SHARE_BYTES: usize = 256 << 10;

const SCHEDULER_WAIT: Duration = Duration::from_secs(2);

pub struct Migrations {
    pool: SqlitePool,
    pub(super) jobs: Arc<Mutex<BTreeMap<u64, Arc<Job>>>>,
    scheduler: mpsc::Sender<oneshot::Sender<()>>,
    pub(super) requests: tokio::sync::Mutex<mpsc::Receiver<oneshot::Sender<()>>>,
    totals: Mutex<Totals>,
    memory_bytes: usize,
    /// Each running lane holds a clone.
    lanes: Arc<()>,
}

/// Counters since this process started.
#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    pub keys_moved: u64,
    pub bytes_moved: u64,
    pub slots_moved: u64,
    pub holds: u64,
    pub hold_seconds: f64,
    pub retries: u64,
    pub fenced_connections: u64,
}

impl Migrations {
    pub async fn load(pool: SqlitePool, memory_bytes: usize) -> sqlx::Result<Self> {
        let jobs = load_unfinished(&pool).await?.into_iter().map(Job::new);
        let jobs = jobs.map(|job| (job.id, Arc::new(job))).collect();
        let (jobs, totals, lanes) = (Arc::new(Mutex::new(jobs)), Mutex::default(), Arc::default());
        let (scheduler, requests) = mpsc::channel(16);
        Ok(Self { pool, jobs, scheduler, requests: requests.into(), totals, memory_bytes, lanes })
    }

    /// Oldest first.
    pub fn jobs(&self) -> Vec<Arc<Job>> {
        lock(&self.jobs).values().cloned().collect()
    }

    pub fn unfinished(&self) -> Vec<Migration> {
        self.jobs().iter().map(|job| job.view()).filter(|view| !view.state.is_finished()).collect()
    }

    /// An unfinished migration that gives the shard slots, or takes some from it.
    pub fn involving(&self, shard: &ShardId) -> Option<u64> {
        let involves = |job: &&Arc<Job>| {
            let Stored { migration, wanted, .. } = &*job.stored();
            (!migration.state.is_finished()
                || (migration.state == MigrationState::Cancelled && *job.active.borrow()))
                && (wanted.iter().any(|(to, _)| to == shard)
                    || migration.moves.iter().any(|transfer| transfer.from == *shard))
        };
        self.jobs().iter().find(involves).map(|job| job.id)
    }

    pub async fn find(&self, id: u64) -> Result<Migration, Problem> {
        if let Some(job) = lock(&self.jobs).get(&id) {
            return Ok(job.view());
        }
        let found = self.page(Some(id.saturating_add(1)), 1).await?.pop();
        found.filter(|migration| migration.id == id).ok_or_else(|| {
            Problem::not_found(format!("there is no migration {id}; only the last 1,000 are kept"))
        })
    }

    /// Newest first.
    pub async fn page(&self, before: Option<u64>, limit: u32) -> Result<Vec<Migration>, Problem> {
        let before = before.and_then(|id| i64::try_from(id).ok()).unwrap_or(i64::MAX);
        let rows =
            sqlx::query_scalar("SELECT body FROM migrations WHERE id < ? ORDER BY id DESC LIMIT ?");
        let rows: Vec<String> = rows.bind(before).bind(limit).fetch_all(&self.pool).await?;
        let view = |row: &String| {
            let Stored { migration, .. } = from_json(row)?;
            Ok(lock(&self.jobs).get(&migration.id).map_or(migration, |job| job.view()))
        };
        rows.iter().map(view).collect()
    }

    /// Returns once the scheduler has started whatever can start.
    pub async fn schedule(&self) {
        let (asker, passed) = oneshot::channel();
        let pass = async { self.scheduler.send(asker).await.is_ok() && passed.await.is_ok() };
        let _ = timeout(SCHEDULER_WAIT, pass).await;
    }

    pub fn totals(&self) -> Totals {
        *lock(&self.totals)
    }

    pub fn count(&self, add: impl FnOnce(&mut Totals)) {
        add(&mut lock(&self.totals));
    }

    /// Counts the caller among the lanes that share the mover's memory, until it is dropped.
    pub fn claim_memory(&self) -> Arc<()> {
        self.lanes.clone()
    }

    /// What one lane may use: a half for its index, a quarter for dirty names, the rest for values.
    pub fn memory_share(&self) -> usize {
        (self.memory_bytes / (Arc::strong_count(&self.lanes) - 1).max(1)).max(LEAST_SHARE_BYTES)
    }
}

async fn load_unfinished(pool: &SqlitePool) -> sqlx::Result<Vec<Stored>> {
    let rows = sqlx::query_scalar("SELECT body FROM migrations WHERE NOT finished");
    rows.fetch_all(pool).await?.iter().map(|row: &String| from_json(row)).collect()
}

/// For a store that is older than the map: nobody knows what became of its migrations.
pub async fn cancel_all(pool: &SqlitePool) -> sqlx::Result<Vec<Statement>> {
    let cancel = |mut stored: Stored| {
        stored.migration.finish(MigrationState::Cancelled);
        stored.migration.error = Some("the map was recovered from a router's".into());
        stored.save()
    };
    Ok(load_unfinished(pool).await?.into_iter().map(cancel).collect())
}

//! The SQLite file, and the lock that keeps a second control plane out of its directory.

use std::{
    fs::{DirBuilder, File, OpenOptions, TryLockError},
    io,
    os::unix::fs::{DirBuilderExt, OpenOptionsExt},
    path::Path,
    time::Duration,
};

use sqlx::{
    Sqlite, SqlitePool,
    migrate::MigrateError,
    sqlite::{
        SqliteArguments, SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions,
        SqliteSynchronous,
    },
};

use crate::StartError;

pub const FILE: &str = "slotwise.db";
const LOCK_FILE: &str = "control-plane.lock";

/// A statement that is committed together with others.
pub type Statement = sqlx::query::Query<'static, Sqlite, SqliteArguments>;

pub struct Store {
    pub pool: SqlitePool,
    pub backing_up: tokio::sync::Mutex<()>,
    lock: File,
}

impl Store {
    pub async fn open(directory: &Path) -> Result<Self, StartError> {
        let unusable = |cause| StartError::DataDir { path: directory.into(), cause };
        DirBuilder::new().recursive(true).mode(0o700).create(directory).map_err(unusable)?;
        let lock = owner_only(&directory.join(LOCK_FILE)).map_err(unusable)?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => StartError::InUse(directory.into()),
            TryLockError::Error(cause) => unusable(cause),
        })?;
        // SQLite gives its journal files the mode of the main one.
        let path = directory.join(FILE);
        drop(owner_only(&path).map_err(unusable)?);
        let options = SqliteConnectOptions::new()
            .filename(&path)
            .journal_mode(SqliteJournalMode::Wal)
            .synchronous(SqliteSynchronous::Full);
        // With one connection writers queue in order, instead of polling for SQLite's lock.
        let pool = SqlitePoolOptions::new()
            .max_connections(1)
            .idle_timeout(None)
            .max_lifetime(None)
            .test_before_acquire(false)
            .acquire_timeout(Duration::from_secs(30))
            .connect_with(options)
            .await?;
        slotwise_migrations::MIGRATOR.run(&pool).await.map_err(|error| match error {
            MigrateError::VersionMissing(_) => StartError::NewerStore(path),
            other => StartError::Store(other.into()),
        })?;
        Ok(Self { pool, backing_up: Default::default(), lock })
    }

    pub async fn close(&self) {
        self.pool.close().await;
        // The lock goes with the process in any case.
        let _ = self.lock.unlock();
    }
}

/// Commits all of `statements` or none.
pub async fn commit(pool: &SqlitePool, statements: Vec<Statement>) -> sqlx::Result<()> {
    let mut transaction = pool.begin().await?;
    for statement in statements {
        statement.execute(&mut *transaction).await?;
    }
    transaction.commit().await
}

pub fn to_json(value: &impl serde::Serialize) -> String {
    serde_json::to_string(value).expect("stored types have string keys and no fallible fields")
}

pub fn from_json<T: serde::de::DeserializeOwned>(text: &str) -> sqlx::Result<T> {
    serde_json::from_str(text).map_err(|error| sqlx::Error::Decode(error.into()))
}

/// Opens a file, creating it for its owner alone: the map holds the backends' passwords.
pub fn owner_only(path: &Path) -> io::Result<File> {
    OpenOptions::new().write(true).create(true).truncate(false).mode(0o600).open(path)
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[tokio::test]
    async fn one_control_plane_has_the_directory_and_only_its_owner_reads_it() {
        let directory = tempfile::tempdir().unwrap();
        let first = Store::open(directory.path()).await.unwrap();
        assert!(matches!(Store::open(directory.path()).await, Err(StartError::InUse(_))));
        for file in std::fs::read_dir(directory.path()).unwrap() {
            assert_eq!(file.unwrap().metadata().unwrap().permissions().mode() & 0o077, 0);
        }
        first.close().await;
        Store::open(directory.path()).await.unwrap();
    }

    #[tokio::test]
    async fn a_schema_from_a_newer_release_is_refused() {
        let directory = tempfile::tempdir().unwrap();
        let store = Store::open(directory.path()).await.unwrap();
        let future = "INSERT INTO _sqlx_migrations (version, description, success, checksum, \
                      execution_time) VALUES (9999, '', 1, x'00', 0)";
        sqlx::query(future).execute(&store.pool).await.unwrap();
        store.close().await;
        assert!(matches!(Store::open(directory.path()).await, Err(StartError::NewerStore(_))));
    }
}

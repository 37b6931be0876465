//! The SQLite schema, as the numbered files in this folder. A released file is never edited.

pub static MIGRATOR: sqlx::migrate::Migrator = sqlx::migrate!("../migrations");

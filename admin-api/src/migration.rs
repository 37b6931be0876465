//! Migrations: how the API shows one, and the queue that runs them.

pub mod job;
mod preflight;
mod queue;
mod registry;
mod run;
pub mod schedule;
mod throttle;

use serde::{Deserialize, Serialize};
use slotwise_topology::{ShardId, SlotSet};

pub use self::{
    queue::{Change, Order, change, submit},
    registry::{Migrations, cancel_all},
};
use crate::api::Ranges;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Migration {
    #[schema(example = 3)]
    pub id: u64,
    pub state: MigrationState,
    /// Why it was started.
    #[schema(example = "move 100 slots to s2")]
    pub reason: String,
    pub moves: Vec<Transfer>,
    #[schema(example = 100)]
    pub slots_total: u64,
    #[schema(example = 40)]
    pub slots_moved: u64,
    /// Keys in the slots handed over, and those copied ahead of the next hand-over.
    #[schema(example = 2440)]
    pub keys_moved: u64,
    /// An estimate until the migration ends.
    #[schema(example = 6100)]
    pub keys_total: u64,
    #[schema(example = 244000)]
    pub bytes_moved: u64,
    /// The throttle. It counts first copies of keys, not catching up.
    #[schema(example = 5000)]
    pub max_keys_per_sec: Option<u64>,
    /// Over the last few seconds; 0 unless it is running.
    #[schema(example = 4980.0)]
    pub keys_per_sec: f64,
    /// At that rate.
    #[schema(example = 0.7)]
    pub seconds_left: Option<f64>,
    /// The longest time for which requests for a slot had to wait.
    #[schema(example = 4)]
    pub longest_hold_ms: u64,
    /// Why it failed, or what it is now trying to get past.
    pub error: Option<String>,
    /// Milliseconds since 1970.
    #[schema(example = 1797856910000_u64)]
    pub created_at_ms: u64,
    pub started_at_ms: Option<u64>,
    pub finished_at_ms: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum MigrationState {
    /// Waits for an earlier migration of the same slots or shards.
    Queued,
    Running,
    Paused,
    /// Every live router has the new map, and the sources are cleaned.
    Done,
    Cancelled,
    Failed,
}

/// The slots that go from one shard to another.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Transfer {
    pub from: ShardId,
    pub to: ShardId,
    #[schema(value_type = Ranges)]
    pub slots: SlotSet,
}

impl MigrationState {
    pub fn is_finished(self) -> bool {
        matches!(self, Self::Done | Self::Cancelled | Self::Failed)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Queued => "queued",
            Self::Running => "running",
            Self::Paused => "paused",
            Self::Done => "done",
            Self::Cancelled => "cancelled",
            Self::Failed => "failed",
        }
    }
}

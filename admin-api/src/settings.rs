//! Cluster-wide behaviour that an operator changes while the cluster runs.

use serde::{Deserialize, Serialize};
use slotwise_topology::{Policy, ReplicaReads};

use crate::{Problem, alerts::Thresholds, planning::automatic::AutoRebalance};

/// In a `PATCH`, fields that are left out stay as they are.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    /// Copies, the primary included, that must have a write before it is acknowledged.
    #[schema(minimum = 1, maximum = 16, example = 1)]
    pub write_quorum: u32,
    /// How long a write waits for its quorum.
    #[schema(minimum = 1, maximum = 60000, example = 1000)]
    pub write_quorum_timeout_ms: u32,
    pub replica_reads: ReplicaReads,
    /// Routers answer reads of the hottest keys from local copies.
    pub hot_key_copies: bool,
    /// Copies that each shard should have, the primary included.
    #[schema(minimum = 1, maximum = 16, example = 1)]
    pub replication_factor: u32,
    /// A replica that is further behind than this is not read.
    #[schema(minimum = 100, maximum = 3600000, example = 3000)]
    pub max_replica_lag_ms: u32,
    /// How long a primary must be silent before the Sentinels replace it.
    #[schema(minimum = 100, maximum = 3600000, example = 3000)]
    pub down_after_ms: u32,
    /// The pace, for each shard, of the scan that measures keys and memory per slot. 0 stops it.
    #[schema(maximum = 1000000, example = 10000)]
    pub sample_keys_per_sec: u32,
    pub alerts: Thresholds,
    pub auto_rebalance: AutoRebalance,
}

impl Default for Settings {
    fn default() -> Self {
        let policy = Policy::default();
        Self {
            write_quorum: policy.write_quorum,
            write_quorum_timeout_ms: policy.write_quorum_timeout_ms,
            replica_reads: policy.replica_reads,
            hot_key_copies: policy.hot_key_copies,
            replication_factor: 1,
            max_replica_lag_ms: 3000,
            down_after_ms: 3000,
            sample_keys_per_sec: 10_000,
            alerts: Thresholds::default(),
            auto_rebalance: AutoRebalance::default(),
        }
    }
}

impl Settings {
    pub fn check(&self) -> Result<(), Problem> {
        within("write_quorum", self.write_quorum, 1, 16)?;
        within("write_quorum_timeout_ms", self.write_quorum_timeout_ms, 1, 60_000)?;
        within("replication_factor", self.replication_factor, 1, 16)?;
        within("max_replica_lag_ms", self.max_replica_lag_ms, 100, 3_600_000)?;
        within("down_after_ms", self.down_after_ms, 100, 3_600_000)?;
        within("sample_keys_per_sec", self.sample_keys_per_sec, 0, 1_000_000)?;
        self.alerts.check()?;
        self.auto_rebalance.check()
    }

    /// The part that travels in the map.
    pub fn policy(&self) -> Policy {
        Policy {
            write_quorum: self.write_quorum,
            write_quorum_timeout_ms: self.write_quorum_timeout_ms,
            replica_reads: self.replica_reads,
            hot_key_copies: self.hot_key_copies,
        }
    }
}

pub fn within<T>(name: &str, value: T, least: T, most: T) -> Result<(), Problem>
where
    T: PartialOrd + std::fmt::Display,
{
    if value >= least && value <= most {
        Ok(())
    } else {
        Err(Problem::invalid(format!("{name} is {value}; give a value from {least} to {most}")))
    }
}

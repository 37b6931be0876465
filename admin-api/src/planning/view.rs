//! A plan as the API shows it: each shard before and after, and what to beware of.

use serde::{Deserialize, Serialize};
use slotwise_topology::{
    Epoch, ShardId,
    placement::{Layout, Plan, Strategy, Warning, WarningKind},
};
use utoipa::ToSchema;

use super::Snapshot;
use crate::{api::topology::topology, migration::Transfer, plane::Plane};

const TIGHT_MEMORY: f64 = 0.85;
const NAMED_BIG_KEYS: usize = 5;

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[schema(as = Plan)]
pub struct PlanView {
    /// Of the map that it was made for. Give it to `/rebalance` to carry out this very plan.
    pub epoch: Epoch,
    pub strategy: Strategy,
    #[schema(example = 4096)]
    pub slots_to_move: usize,
    /// Keys and bytes are estimates, from a sample.
    #[schema(example = 250000)]
    pub keys_to_move: u64,
    #[schema(example = 42000000)]
    pub bytes_to_move: u64,
    pub moves: Vec<Transfer>,
    pub shards: Vec<ShardPlan>,
    pub warnings: Vec<Warning>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct ShardPlan {
    pub id: ShardId,
    #[schema(example = 1)]
    pub weight: u32,
    pub before: Holding,
    pub after: Holding,
}

/// What a shard has, by its slots.
#[derive(Clone, Copy, Debug, Serialize, Deserialize, ToSchema)]
pub struct Holding {
    #[schema(example = 5461)]
    pub slots: usize,
    #[schema(example = 333000)]
    pub keys: u64,
    /// The memory of those keys, without the server's own.
    #[schema(example = 56000000)]
    pub bytes: u64,
    #[schema(example = 8000.0)]
    pub requests_per_sec: f64,
}

impl PlanView {
    pub fn new(plane: &Plane, snapshot: &Snapshot, strategy: Strategy, plan: &Plan) -> Self {
        let holdings =
            holdings(snapshot, &plan.before).into_iter().zip(holdings(snapshot, &plan.after));
        let shards = plan.before.members.iter().zip(holdings).map(|(member, (before, after))| {
            ShardPlan { id: member.id.clone(), weight: member.weight, before, after }
        });
        let moves = plan.moves().into_iter().map(|step| Transfer {
            from: step.from,
            to: step.to,
            slots: step.slots,
        });
        let mut view = Self {
            epoch: snapshot.map.epoch,
            strategy,
            slots_to_move: plan.slots_to_move(),
            keys_to_move: plan.moved(&snapshot.sizes.keys).round() as u64,
            bytes_to_move: plan.moved(&snapshot.sizes.bytes).round() as u64,
            moves: moves.collect(),
            shards: shards.collect(),
            warnings: plan.warnings.clone(),
        };
        view.warn_of_big_keys(snapshot);
        view.warn_of_shards(plane, snapshot);
        if let Some(other) = plane.migrations.unfinished().first() {
            let message = format!(
                "migration {} is unfinished, and this plan cannot start before it ends",
                other.id
            );
            view.warn(WarningKind::MigrationRunning, message);
        }
        view
    }

    fn warn(&mut self, kind: WarningKind, message: String) {
        self.warnings.push(Warning::new(kind, message));
    }

    fn warn_of_big_keys(&mut self, snapshot: &Snapshot) {
        let moving = |slot| self.moves.iter().any(|step| step.slots.contains(slot));
        let mut big: Vec<_> =
            snapshot.sizes.big_keys.iter().filter(|(slot, _)| moving(**slot)).collect();
        big.sort_by(|a, b| b.1.bytes.total_cmp(&a.1.bytes));
        for (slot, key) in big.iter().take(NAMED_BIG_KEYS) {
            let message = format!(
                "key {} in slot {slot} takes {:.0} MB; if it keeps changing, its slot waits while it is copied",
                key.name,
                key.bytes / 1e6
            );
            self.warn(WarningKind::BigKey, message);
        }
        if big.len() > NAMED_BIG_KEYS {
            let message = format!("big keys move in {} slots in all", big.len());
            self.warn(WarningKind::BigKey, message);
        }
    }

    fn warn_of_shards(&mut self, plane: &Plane, snapshot: &Snapshot) {
        for shard in topology(plane).shards {
            let id = &shard.id;
            if !shard.up && self.moves.iter().any(|step| step.from == *id || step.to == *id) {
                self.warn(
                    WarningKind::ShardDown,
                    format!("shard {id} is down, and the plan needs it"),
                );
            }
            // Slots may arrive before any leave, so the worst moment counts no departures.
            let arriving =
                self.moves.iter().filter(|step| step.to == *id).flat_map(|step| step.slots.iter());
            let arriving: f64 = arriving.map(|slot| snapshot.sizes.bytes[slot.index()]).sum();
            let Some(limit) = shard.max_memory_bytes.map(|limit| limit as f64) else { continue };
            let fill = (shard.used_memory_bytes as f64 + arriving) / limit;
            if arriving > 0.0 && fill > TIGHT_MEMORY {
                let (percent, limit) = (100.0 * fill, limit / 1e6);
                let message = format!(
                    "shard {id} may reach {percent:.0}% of its memory limit of {limit:.0} MB"
                );
                self.warn(WarningKind::TightMemory, message);
            }
        }
    }
}

fn holdings(snapshot: &Snapshot, layout: &Layout) -> Vec<Holding> {
    let Snapshot { sizes, requests_per_sec, .. } = snapshot;
    let [keys, bytes, rates] =
        [&sizes.keys, &sizes.bytes, requests_per_sec].map(|values| layout.totals(values));
    let holding = |(at, slots): (usize, usize)| Holding {
        slots,
        keys: keys[at].round() as u64,
        bytes: bytes[at].round() as u64,
        requests_per_sec: rates[at],
    };
    layout.counts().into_iter().enumerate().map(holding).collect()
}

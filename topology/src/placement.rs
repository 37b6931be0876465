//! Placement: every strategy is a pure function that gives each slot a shard, and one planner
//! turns the difference from today's map into moves.
//!
//! A strategy sees ids and weights, never addresses. The hashing strategies must give the same
//! answer in every release, or an upgrade would move data; tests pin them.

mod balanced;
mod hash;
mod layout;
mod maglev;
mod measured;
mod numbered;
mod plan;
mod rendezvous;
mod ring;
mod spread;
mod strategy;
#[cfg(test)]
mod tests;

pub use balanced::initial_split;
pub use layout::{Layout, MAX_WEIGHT, Member, Move};
pub use plan::{Goal, Measurements, Plan, PlanError, Warning, WarningKind, plan};
pub use spread::Spread;
pub use strategy::{DEFAULT_VNODES, MAX_VNODES, Options, Strategy};

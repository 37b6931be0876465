//! Moves slots from one shard to others while clients use them.
//!
//! ```text
//! lane::run                       one source; starts again after any failure
//!   Tracker::start                follow the source's writes
//!   index::build                  SCAN the source into lists by slot
//!   for each wave:
//!     Wave::copy_slots            first copies, under the throttle     ┐ the source
//!     Wave::catch_up              the keys written meanwhile           ┘ still serves
//!     driver::hand_over           steps the `Handover` machine:
//!       Hold, Freeze, Drain, Fence, LastCopy, Confirm                    requests wait
//!       Commit                    one row in SQLite decides              the target serves
//!     Wave::clean                 delete the keys from the source
//! ```

mod copier;
mod driver;
mod failure;
pub mod handover;
mod index;
pub mod lane;
mod marks;
mod names;
mod peer;
mod pieces;
pub mod scan;

#[cfg(test)]
mod simulation;
mod stream;
pub mod sweep;
mod tracker;
mod wave;

pub use self::{failure::Failure, peer::Peer};

//! The hand-over of one wave, as a machine with no I/O: it names the next step, and is told how
//! that went. `driver` runs it against real servers, and `simulation` against faulty models.
//!
//! Until `Commit` is stored the source owns the slots, and any failure leads to `Release`. A
//! control plane that dies does the same when it starts again, in [`recover`].

use slotwise_topology::{Address, Epoch, ShardId, SlotSet, Unpublished};

use crate::cluster::State;

/// The slots that change owner together.
#[derive(Clone, Debug)]
pub struct Parcel {
    pub slots: SlotSet,
    pub source: ShardId,
    pub target: ShardId,
    pub target_is_new: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// Publish the map with [`Parcel::hold`] applied.
    Hold,
    /// Write the source's record, in which the slots are now frozen.
    Freeze,
    /// Wait, for a bounded time, until the routers acknowledge the epoch.
    Drain(Epoch),
    /// On the source, kill the connections of routers that have not acknowledged the epoch.
    Fence(Epoch),
    /// Copy every change that tracking has reported. Nobody can write any more.
    LastCopy,
    /// Publish one more epoch and await it, so that routers drop the keyspace events of copying.
    Quiet,
    /// Check that the target, and its replicas, still have every copy.
    Confirm,
    /// Publish the map with [`Parcel::commit`] applied. This is the decision.
    Commit,
    /// Publish the map with [`Parcel::release`] applied.
    Release,
    /// Write both records. Until that succeeds the frozen one errs on the safe side.
    Thaw,
    /// Wait, for a bounded time, until the routers acknowledge the epoch.
    Settle(Epoch),
    End {
        moved: bool,
    },
}

/// How a step went.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Report {
    Done,
    Published(Epoch),
    Drained {
        hears_events: bool,
    },
    /// It failed, timed out or dragged, and may or may not have taken effect.
    Failed,
}

#[derive(Clone, Debug)]
pub struct Handover {
    step: Step,
    epoch: Epoch,
    hears_events: bool,
    moved: bool,
}

impl Handover {
    pub fn new() -> Self {
        Self { step: Step::Hold, epoch: Epoch::default(), hears_events: false, moved: false }
    }

    pub fn step(&self) -> Step {
        self.step
    }

    /// The last epoch that it has published.
    pub fn epoch(&self) -> Epoch {
        self.epoch
    }

    pub fn advance(&mut self, report: Report) {
        match report {
            Report::Published(epoch) => self.epoch = epoch,
            Report::Drained { hears_events } => self.hears_events = hears_events,
            Report::Done | Report::Failed => {}
        }
        self.step = match (self.step, report) {
            (Step::Thaw, _) => Step::Settle(self.epoch),
            (Step::Settle(_) | Step::End { .. }, _) => Step::End { moved: self.moved },
            // A commit that failed may be on disk. The release overwrites it, so it is tried for ever.
            (_, Report::Failed) => Step::Release,
            (Step::Hold, _) => Step::Freeze,
            (Step::Freeze, _) => Step::Drain(self.epoch),
            (Step::Drain(epoch), _) => Step::Fence(epoch),
            (Step::Fence(_), _) => Step::LastCopy,
            (Step::LastCopy, _) if self.hears_events => Step::Quiet,
            (Step::LastCopy | Step::Quiet, _) => Step::Confirm,
            (Step::Confirm, _) => Step::Commit,
            (Step::Commit, _) => {
                self.moved = true;
                Step::Thaw
            }
            (Step::Release, _) => Step::Thaw,
        };
    }
}

impl Parcel {
    pub fn hold(&self, state: &mut State) {
        state.map.held |= &self.slots;
    }

    pub fn release(&self, state: &mut State) {
        state.map.held -= &self.slots;
    }

    /// `confirmed` are the target's replicas that have the copies. The others stop being read.
    pub fn commit(&self, state: &mut State, confirmed: &[Address]) {
        self.release(state);
        state.map.transfer(&self.slots, &self.target);
        state.copies.remove(&self.target, &self.slots);
        state.copies.add(&self.source, &self.slots);
        for replica in state.map.shard_mut(&self.target).into_iter().flat_map(|s| &mut s.replicas) {
            replica.readable &= confirmed.contains(&replica.endpoint.address);
        }
        publish(state, &self.slots);
        state.map.unpublished.push(Unpublished {
            slots: self.slots.clone(),
            source: self.source.clone(),
            target_is_new: self.target_is_new,
        });
    }
}

/// Lets cluster clients learn the present owners of `slots`.
pub fn publish(state: &mut State, slots: &SlotSet) {
    state.map.unpublished.retain_mut(|unpublished| {
        unpublished.slots -= slots;
        !unpublished.slots.is_empty()
    });
}

/// Undoes whatever an earlier run left undecided.
pub fn recover(state: &mut State) {
    state.map.held = SlotSet::new();
    state.map.shards.iter_mut().for_each(|shard| shard.held = false);
    state.map.unpublished.clear();
}

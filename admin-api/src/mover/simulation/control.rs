//! A model of the control plane around the real machine. Any step may fail, before or after it
//! takes effect, and the process may die between any two.

use std::{collections::BTreeMap, sync::Arc};

use fastrand::Rng;
use slotwise_topology::{Epoch, Map, RouterId, SlotSet};

use super::{ROUTERS, SHARDS, SLOTS, Skipped, backend::Backend, owner, slots};
use crate::{
    backend::fence::must_go,
    cluster::State,
    mover::handover::{Handover, Parcel, Report, Step, recover},
    routers::Acks,
};

pub struct Control {
    /// What a restart would find.
    pub stored: State,
    /// What routers are given.
    pub map: Arc<Map>,
    pub moves: usize,
    state: State,
    last_epoch: Epoch,
    acks: BTreeMap<RouterId, Epoch>,
    phase: Phase,
    skipped: Skipped,
}

enum Phase {
    Dead,
    Idle,
    Copying(Wave),
    HandingOver(Wave, Handover),
}

struct Wave {
    parcel: Parcel,
    source: usize,
    target: usize,
}

#[derive(Clone, Copy, PartialEq)]
enum Luck {
    Good,
    FailsBefore,
    FailsAfter,
}

impl Control {
    pub fn new(map: Map, skipped: Skipped) -> Self {
        let state = State::new(map.clone());
        let (stored, last_epoch, acks) = (state.clone(), map.epoch, BTreeMap::new());
        Self {
            stored,
            map: Arc::new(map),
            moves: 0,
            state,
            last_epoch,
            acks,
            phase: Phase::Idle,
            skipped,
        }
    }

    pub fn is_up(&self) -> bool {
        !matches!(self.phase, Phase::Dead)
    }

    pub fn is_idle(&self) -> bool {
        matches!(self.phase, Phase::Idle)
    }

    /// The target has been checked, and may be the owner on disk.
    pub fn is_deciding(&self) -> bool {
        match &self.phase {
            Phase::HandingOver(_, machine) => {
                matches!(machine.step(), Step::Commit | Step::Release)
            }
            Phase::Dead => true,
            Phase::Idle | Phase::Copying(_) => false,
        }
    }

    pub fn acknowledge(&mut self, router: &RouterId, epoch: Epoch) {
        self.acks.insert(router.clone(), epoch);
    }

    pub fn act(&mut self, dice: &mut Rng, backends: &mut [Backend], faulty: bool) {
        let luck = match dice.u8(..40) {
            0 if faulty => Luck::FailsBefore,
            1 if faulty => Luck::FailsAfter,
            2 if faulty => return self.phase = Phase::Dead,
            _ => Luck::Good,
        };
        // The watcher, and changes that have nothing to do with the hand-over.
        match dice.u8(..16) {
            0 if self.is_up() => return self.sync(backends, dice.usize(..SHARDS)),
            1 if self.is_up() && faulty => {
                self.commit(Luck::Good, |_| {});
                return;
            }
            _ => {}
        }
        self.phase = match std::mem::replace(&mut self.phase, Phase::Idle) {
            Phase::Dead => {
                (self.state, self.last_epoch) = (self.stored.clone(), self.stored.map.epoch);
                self.acks.clear();
                self.commit(Luck::Good, recover);
                Phase::Idle
            }
            Phase::Idle if self.sweep(backends) || !faulty => Phase::Idle,
            Phase::Idle => Phase::Copying(self.begin(dice, backends)),
            Phase::Copying(wave) if dice.bool() => Phase::HandingOver(wave, Handover::new()),
            Phase::Copying(wave) => {
                wave.copy_changes(backends);
                Phase::Copying(wave)
            }
            Phase::HandingOver(wave, mut machine) => match machine.step() {
                Step::End { moved: false } if faulty && dice.bool() => Phase::Copying(wave),
                Step::End { moved } => {
                    self.moves += usize::from(moved);
                    Phase::Idle
                }
                step => {
                    self.perform(dice, step, luck, &wave, backends)
                        .into_iter()
                        .for_each(|r| machine.advance(r));
                    Phase::HandingOver(wave, machine)
                }
            },
        };
    }

    /// `None` while it is still waiting.
    fn perform(
        &mut self,
        dice: &mut Rng,
        step: Step,
        luck: Luck,
        wave: &Wave,
        backends: &mut [Backend],
    ) -> Option<Report> {
        match step {
            _ if (self.skipped)(step) => {}
            Step::Hold => return Some(self.commit(luck, |state| wave.parcel.hold(state))),
            Step::Quiet => return Some(self.commit(luck, |_| {})),
            Step::Commit => return Some(self.commit(luck, |state| wave.parcel.commit(state, &[]))),
            Step::Release => return Some(self.commit(luck, |state| wave.parcel.release(state))),
            Step::Drain(epoch) | Step::Settle(epoch) => {
                let over = self.acks(epoch).routers.len() >= ROUTERS || dice.u8(..3) == 0;
                return over.then(|| Report::Drained { hears_events: dice.bool() });
            }
            _ if luck == Luck::FailsBefore => {}
            Step::Freeze => self.sync(backends, wave.source),
            Step::Thaw => [wave.source, wave.target]
                .into_iter()
                .filter(|_| dice.u8(..4) > 0)
                .for_each(|at| self.sync(backends, at)),
            Step::Fence(epoch) => {
                let acks = self.acks(epoch);
                backends[wave.source]
                    .connections
                    .retain(|_, c| !must_go(&self.map.cluster, &c.name, &acks));
            }
            Step::LastCopy => wave.copy_changes(backends),
            Step::Confirm if backends[wave.target].has_evicted => return Some(Report::Failed),
            Step::Confirm | Step::End { .. } => {}
        }
        Some(if luck == Luck::Good { Report::Done } else { Report::Failed })
    }

    fn commit(&mut self, luck: Luck, change: impl FnOnce(&mut State)) -> Report {
        let mut draft = self.state.clone();
        change(&mut draft);
        self.last_epoch = self.last_epoch.next();
        draft.map.epoch = self.last_epoch;
        if luck != Luck::FailsBefore {
            self.stored = draft.clone();
        }
        if luck != Luck::Good {
            return Report::Failed;
        }
        (self.map, self.state) = (Arc::new(draft.map.clone()), draft);
        Report::Published(self.last_epoch)
    }

    fn acks(&self, epoch: Epoch) -> Acks {
        let routers = self.acks.iter().filter(|(_, acked)| **acked >= epoch);
        Acks { routers: routers.map(|(id, _)| id.clone()).collect(), hears_events: false }
    }

    fn sync(&self, backends: &mut [Backend], shard: usize) {
        backends[shard].write_record(self.map.record(&self.map.shards[shard]));
    }

    /// Deletes one shard's copies. Returns whether there were any.
    fn sweep(&mut self, backends: &mut [Backend]) -> bool {
        let Some(id) = self.state.copies.shards().next().cloned() else { return false };
        let (copies, at) =
            (self.state.copies.on(&id), self.map.shards.iter().position(|s| s.id == id).unwrap());
        slots()
            .filter(|slot| copies.contains(*slot))
            .for_each(|slot| backends[at].keys[slot.index()].clear());
        self.commit(Luck::Good, |state| state.copies.remove(&id, &copies));
        true
    }

    fn begin(&mut self, dice: &mut Rng, backends: &mut [Backend]) -> Wave {
        let first = slots().nth(dice.usize(..SLOTS)).unwrap();
        let source = owner(&self.map, first);
        let target = (source + dice.usize(1..SHARDS)) % SHARDS;
        let chosen = slots()
            .filter(|slot| *slot == first || (owner(&self.map, *slot) == source && dice.bool()));
        let [from, to] = [source, target].map(|at| self.map.shards[at].id.clone());
        let parcel = Parcel {
            slots: chosen.collect::<SlotSet>(),
            source: from,
            target: to,
            target_is_new: false,
        };
        self.commit(Luck::Good, |state| state.copies.add(&parcel.target, &parcel.slots));
        (backends[source].dirty, backends[target].has_evicted) = ([true; SLOTS], false);
        let wave = Wave { parcel, source, target };
        wave.copy_changes(backends);
        wave
    }
}

impl Wave {
    fn copy_changes(&self, backends: &mut [Backend]) {
        for at in slots().filter(|slot| self.parcel.slots.contains(*slot)).map(|slot| slot.index())
        {
            if std::mem::take(&mut backends[self.source].dirty[at]) {
                backends[self.target].keys[at] = backends[self.source].keys[at].clone();
            }
        }
    }
}

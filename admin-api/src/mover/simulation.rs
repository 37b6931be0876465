//! Runs the hand-over machine among model routers and backends, one seeded schedule at a time.
//!
//! At each step the dice pick who acts next, who stalls and who crashes. The machine, the changes
//! of the map, the records and the choice of whom to fence are the production code.

mod backend;
mod control;
mod router;

use fastrand::Rng;
use slotwise_topology::{ClusterId, Map, Slot};

use self::{backend::Backend, control::Control, router::Router};
use super::handover::Step;

const SHARDS: usize = 3;
const ROUTERS: usize = 3;
/// Each has one key: the list of the writes made to it.
const SLOTS: usize = 4;
const FAULTY_STEPS: usize = 600;
const MOST_HEALING_STEPS: usize = 20_000;
const SCHEDULES: u64 = 3000;

/// Names a step that is reported as done without being done, to show that the checks can fail.
type Skipped = fn(Step) -> bool;

struct World {
    dice: Rng,
    control: Control,
    routers: Vec<Router>,
    backends: Vec<Backend>,
    /// The step until which each actor stands still: routers, backends, then the control plane.
    stalled_until: [usize; ROUTERS + SHARDS + 1],
    /// For each slot, the writes that a backend has run, in order.
    written: [Vec<u64>; SLOTS],
}

fn slots() -> impl Iterator<Item = Slot> {
    (0..SLOTS).map(Slot::wrapping)
}

fn owner(map: &Map, slot: Slot) -> usize {
    map.shards.iter().position(|shard| shard.slots.contains(slot)).unwrap()
}

impl World {
    fn new(seed: u64, skipped: Skipped) -> Self {
        let mut map = Map::new(ClusterId::from_random(1), 1);

        for at in 0..SHARDS {
            let shard =
                map.add_shard(format!("s{at}").parse().unwrap(), "cache:1".parse().unwrap());
            shard.slots = slots().filter(|slot| slot.index() % SHARDS == at).collect();
        }
        let (mut dice, control) = (Rng::with_seed(seed), Control::new(map, skipped));
        Self {
            routers: (0..ROUTERS).map(|_| Router::new(&mut dice, control.map.clone())).collect(),
            backends: (0..SHARDS).map(|_| Backend::default()).collect(),
            stalled_until: Default::default(),
            written: Default::default(),
            dice,
            control,
        }
    }

    fn step(&mut self, now: usize, faulty: bool) -> Result<(), String> {
        let Self { dice, control, routers, backends, .. } = self;
        let actor = dice.usize(..self.stalled_until.len() + 1).min(ROUTERS + SHARDS);
        if faulty && self.stalled_until[actor] > now {
            return Ok(());
        }
        if faulty && dice.u8(..40) == 0 {
            self.stalled_until[actor] = now + dice.usize(..200);
        }
        let fault = faulty && dice.u8(..25) == 0;
        if let Some(router) = routers.get_mut(actor) {
            if fault { router.suffer(dice) } else { router.act(dice, control, backends) }
        } else if let Some(backend) = backends.get_mut(actor - ROUTERS) {
            if fault {
                backend.suffer(
                    dice,
                    &control.map.shards[actor - ROUTERS].slots,
                    control.is_deciding(),
                );
            } else if let Some((slot, write)) = backend.run_one(dice) {
                self.written[slot.index()].push(write);
                if owner(&control.stored.map, slot) != actor - ROUTERS {
                    return Err(format!("slot {slot} was written on a shard that does not own it"));
                }
            }
        } else {
            control.act(dice, backends, faulty);
        }
        let has_all = |slot: &Slot| {
            self.backends[owner(&self.control.stored.map, *slot)].keys[slot.index()]
                == self.written[slot.index()]
        };
        slots()
            .find(|slot| !has_all(slot))
            .map_or(Ok(()), |slot| Err(format!("slot {slot} lost a write")))
    }

    /// No slot is stuck, no copy is left, and every router would use the true owners.
    fn is_settled(&self) -> bool {
        let map = &self.control.map;
        let only_on_owner = |slot: Slot| {
            (0..SHARDS)
                .all(|at| at == owner(map, slot) || self.backends[at].keys[slot.index()].is_empty())
        };
        let served =
            |slot| self.routers.iter().all(|router| router.route(slot) == Some(owner(map, slot)));
        self.control.is_idle() && slots().all(|slot| only_on_owner(slot) && served(slot))
    }
}

/// Returns the number of hand-overs and of writes.
fn run(seed: u64, skipped: Skipped) -> Result<(usize, usize), String> {
    let mut world = World::new(seed, skipped);
    for now in 0..FAULTY_STEPS + MOST_HEALING_STEPS {
        world
            .step(now, now < FAULTY_STEPS)
            .map_err(|fault| format!("seed {seed}, step {now}: {fault}"))?;
        if now >= FAULTY_STEPS && world.is_settled() {
            return Ok((world.control.moves, world.written.iter().map(Vec::len).sum()));
        }
    }
    Err(format!("seed {seed}: it never settled"))
}

fn first_failure(skipped: Skipped) -> String {
    (0..SCHEDULES).find_map(|seed| run(seed, skipped).err()).expect("no schedule failed")
}

#[test]
fn every_schedule_keeps_one_writer_for_each_slot_and_loses_no_write() {
    let schedules = std::env::var("SCHEDULES").map_or(SCHEDULES, |text| text.parse().unwrap());
    let outcomes = (0..schedules).map(|seed| run(seed, |_| false).unwrap());
    let (moves, writes) = outcomes.fold((0, 0), |sum, one| (sum.0 + one.0, sum.1 + one.1));
    println!("{schedules} schedules, {moves} hand-overs, {writes} writes");
    assert!(moves as u64 > schedules && writes > 5 * moves, "too little happened to prove much");
}

#[test]
fn without_fencing_a_stale_router_writes_where_it_must_not() {
    for skipped in [(|step| matches!(step, Step::Fence(_))) as Skipped, |step| step == Step::Freeze]
    {
        let failure = first_failure(skipped);
        assert!(
            failure.contains("does not own it") || failure.contains("lost a write"),
            "{failure}"
        );
    }
}

#[test]
fn without_the_last_copy_or_the_check_of_the_target_a_write_is_lost() {
    for skipped in [(|step| step == Step::LastCopy) as Skipped, |step| step == Step::Confirm] {
        let failure = first_failure(skipped);
        assert!(failure.contains("lost a write"), "{failure}");
    }
}

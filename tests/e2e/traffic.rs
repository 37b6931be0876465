//! Clients that keep writing, and that know at each step what a read may return.
//!
//! A command that got an error, or no reply, has an unknown outcome: it may take effect later, but
//! only once. Everything that was acknowledged must stay.

mod subjects;

use std::{
    collections::HashSet,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    thread::{self, JoinHandle},
    time::Duration,
};

use self::subjects::Subject;
use crate::harness::*;

const SHARED_COUNTERS: u64 = 4;
/// Leaves some of the machine to the servers.
const PAUSE: Duration = Duration::from_micros(500);

pub struct Traffic {
    shared: Arc<Shared>,
    workers: Vec<JoinHandle<Vec<Box<dyn Subject>>>>,
}

#[derive(Default)]
struct Shared {
    stop: AtomicBool,
    /// For each worker.
    acknowledged: Vec<AtomicU64>,
    errors: AtomicU64,
    first_error: Mutex<Option<String>>,
    /// What `INCR` has returned for the counters that all workers share.
    tickets: Mutex<HashSet<(u64, i64)>>,
}

#[derive(Debug)]
pub struct Outcome {
    pub acknowledged: u64,
    pub errors: u64,
    pub first_error: Option<String>,
}

/// A worker's connection, which is made again when it breaks.
pub struct Line {
    port: u16,
    client: Option<Client>,
    worker: usize,
    shared: Arc<Shared>,
}

impl Traffic {
    /// Two workers stay with each router, and one more wanders between them.
    pub fn start(routers: &[Router], seed: u64) -> Self {
        let ports: Vec<u16> = routers.iter().map(|router| router.port).collect();
        let mut homes: Vec<_> = ports.iter().chain(&ports).map(|&port| vec![port]).collect();
        homes.push(ports);
        let acknowledged = homes.iter().map(|_| AtomicU64::new(0)).collect();
        let shared = Arc::new(Shared { acknowledged, ..Shared::default() });
        let start = |(worker, ports): (usize, Vec<u16>)| {
            let line = Line { port: ports[0], client: None, worker, shared: shared.clone() };
            let subjects = subjects::all(worker, &mut Client::connect(ports[0]));
            thread::spawn(move || line.work(&ports, subjects, seed * 100 + worker as u64))
        };
        let workers = homes.into_iter().enumerate().map(start).collect();
        let traffic = Self { shared, workers };
        traffic.wait_for_progress();
        traffic
    }

    /// Waits until every worker has had some more commands acknowledged.
    #[track_caller]
    pub fn wait_for_progress(&self) {
        for (count, worker) in self.shared.acknowledged.iter().zip(&self.workers) {
            let goal = count.load(Relaxed) + 50;
            wait_until("every client to be served", || {
                assert!(!worker.is_finished(), "a client saw a wrong reply; see above");
                count.load(Relaxed) >= goal
            });
        }
    }

    /// Stops the workers, and checks all that they wrote through each of these routers.
    pub fn finish(mut self, routers: &[Router]) -> Outcome {
        self.wait_for_progress();
        self.shared.stop.store(true, Relaxed);
        let mut subjects: Vec<_> = self.workers.drain(..).flat_map(|w| w.join().unwrap()).collect();
        let (errors, tickets) =
            (self.shared.errors.load(Relaxed), self.shared.tickets.lock().unwrap());
        for router in routers {
            let mut client = router.client();
            wait_until("every shard to answer", || !client.call("DBSIZE").is_error());
            subjects.iter_mut().for_each(|subject| subject.verify(&mut client));
            for counter in 0..SHARED_COUNTERS {
                let given = tickets.iter().filter(|ticket| ticket.0 == counter);
                let (count, highest) = (given.clone().count() as i64, given.map(|t| t.1).max());
                let value = client.ok(format!("INCRBY shared:{counter} 0")).int();
                let possible = highest.unwrap_or(0)..=count + errors as i64;
                assert!(possible.contains(&value), "shared:{counter} is {value}, not {possible:?}");
            }
        }
        Outcome {
            acknowledged: self.shared.acknowledged.iter().map(|count| count.load(Relaxed)).sum(),
            errors,
            first_error: self.shared.first_error.lock().unwrap().take(),
        }
    }
}

impl Drop for Traffic {
    fn drop(&mut self) {
        self.shared.stop.store(true, Relaxed);
    }
}

impl Line {
    fn work(
        mut self,
        ports: &[u16],
        mut subjects: Vec<Box<dyn Subject>>,
        seed: u64,
    ) -> Vec<Box<dyn Subject>> {
        let mut random = fastrand::Rng::with_seed(seed);
        while !self.shared.stop.load(Relaxed) {
            if ports.len() > 1 && random.u8(..10) == 0 {
                (self.port, self.client) = (*random.choice(ports).unwrap(), None);
            }
            if random.u8(..8) == 0 {
                self.take_ticket(random.u64(..SHARED_COUNTERS));
            } else {
                let at = random.usize(..subjects.len());
                subjects[at].step(&mut self, &mut random);
            }
            thread::sleep(PAUSE);
        }
        subjects
    }

    /// If two shards ever served one slot, both would give out the same number.
    fn take_ticket(&mut self, counter: u64) {
        if let Some(number) = self.call(format!("INCR shared:{counter}")) {
            let new = self.shared.tickets.lock().unwrap().insert((counter, number.int()));
            assert!(new, "INCR shared:{counter} returned {number:?} twice");
        }
    }

    fn call(&mut self, command: impl Into<Command>) -> Option<Value> {
        self.pipeline(vec![command.into()])?.pop()
    }

    /// `None` if the outcome of any command is unknown.
    fn pipeline(&mut self, commands: Vec<Command>) -> Option<Vec<Value>> {
        let client = self.client.take().map_or_else(|| Client::try_connect(self.port), Ok);
        let replies = client.and_then(|client| self.client.insert(client).try_pipeline(commands));
        let error = match replies {
            Ok(replies) => match replies.iter().find_map(error_in) {
                None => {
                    self.shared.acknowledged[self.worker].fetch_add(1, Relaxed);
                    return Some(replies);
                }
                Some(error) => error.to_owned(),
            },
            Err(error) => {
                assert_ne!(error.kind(), std::io::ErrorKind::WouldBlock, "a request was stuck");
                self.client = None;
                error.to_string()
            }
        };
        assert!(!error.starts_with("NOGROUP"), "a consumer group was lost: {error}");
        self.shared.errors.fetch_add(1, Relaxed);
        self.shared.first_error.lock().unwrap().get_or_insert(error);
        thread::sleep(PAUSE * 40);
        None
    }
}

fn error_in(reply: &Value) -> Option<&str> {
    match reply {
        Value::Error(text) => Some(text),
        Value::Array(items) => items.iter().find_map(error_in),
        _ => None,
    }
}

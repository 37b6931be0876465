//! Remembers clients' scripts, so that `EVALSHA` works on shards that have never seen them, and
//! queues news of scripts and functions for the control plane.

use std::{
    collections::VecDeque,
    sync::{
        Arc, Mutex,
        atomic::{AtomicU64, Ordering},
    },
};

use foldhash::{HashMap, HashSet};
use slotwise_resp::{Args, command};
use slotwise_topology::{ShardId, link::Message};
use tokio::sync::Notify;

use crate::{backend::Pending, command::Script, hub::lock, worker::Worker};

const MOST_SCRIPTS: usize = 10_000;
const MOST_BYTES: usize = 64 << 20;
const REPORT_BYTES: usize = 128 << 10;

/// A script's SHA-1, in lower-case hex.
pub type Sha = [u8; 40];

pub fn sha_of(body: &[u8]) -> Sha {
    parse_sha(sha1_smol::Sha1::from(body).digest().to_string().as_bytes()).unwrap_or([0; 40])
}

pub fn parse_sha(text: &[u8]) -> Option<Sha> {
    Sha::try_from(text).ok().map(|sha| sha.map(|digit| digit.to_ascii_lowercase()))
}

#[derive(Default)]
pub struct Scripts {
    state: Mutex<State>,
    /// Changes when the scripts are forgotten.
    generation: AtomicU64,
    news: Notify,
}

#[derive(Default)]
struct State {
    bodies: HashMap<Sha, Arc<[u8]>>,
    oldest_first: VecDeque<Sha>,
    bytes: usize,
    /// How many of the newest scripts the control plane has not been told of.
    unreported: usize,
    flush_unreported: bool,
    functions_changed: Option<ShardId>,
    /// The control plane's count of flushes, and how many of ours it has yet to show.
    flushes: Option<u64>,
    own_flushes: u64,
}

/// The scripts that one backend connection has run or loaded.
#[derive(Default)]
pub struct Loaded {
    shas: HashSet<Sha>,
    generation: u64,
}

impl Scripts {
    pub fn remember(&self, sha: Sha, body: &[u8]) {
        let mut state = lock(&self.state);
        if state.bodies.contains_key(&sha) || body.len() > MOST_BYTES / 8 {
            return;
        }
        state.bodies.insert(sha, body.into());
        state.oldest_first.push_back(sha);
        state.bytes += body.len();
        while (state.bytes > MOST_BYTES || state.bodies.len() > MOST_SCRIPTS)
            && let Some(oldest) = state.oldest_first.pop_front()
        {
            state.bytes -= state.bodies.remove(&oldest).map_or(0, |body| body.len());
        }
        state.unreported = state.bodies.len().min(state.unreported + 1);
        self.news.notify_one();
    }

    pub fn body(&self, sha: &Sha) -> Option<Arc<[u8]>> {
        lock(&self.state).bodies.get(sha).cloned()
    }

    /// A client of this router has sent `SCRIPT FLUSH`.
    pub fn flush(&self) {
        let mut state = lock(&self.state);
        self.forget(&mut state);
        state.flush_unreported = true;
        self.news.notify_one();
    }

    /// Forgets the scripts if a client of another router has sent `SCRIPT FLUSH`.
    pub fn note_flushes(&self, flushes: u64) {
        let mut state = lock(&self.state);
        let new = flushes.saturating_sub(state.flushes.replace(flushes).unwrap_or(flushes));
        if new > state.own_flushes {
            self.forget(&mut state);
        }
        state.own_flushes = state.own_flushes.saturating_sub(new);
    }

    fn forget(&self, state: &mut State) {
        (state.bodies, state.oldest_first, state.bytes, state.unreported) = Default::default();
        self.generation.fetch_add(1, Ordering::Relaxed);
    }

    pub fn functions_changed(&self, shard: ShardId) {
        lock(&self.state).functions_changed = Some(shard);
        self.news.notify_one();
    }

    pub async fn next_report(&self) -> Message {
        loop {
            if let Some(message) = lock(&self.state).report() {
                return message;
            }
            self.news.notified().await;
        }
    }
}

impl State {
    fn report(&mut self) -> Option<Message> {
        if let Some(shard) = self.functions_changed.take() {
            return Some(Message::FunctionsChanged { shard });
        }
        if std::mem::take(&mut self.flush_unreported) {
            self.own_flushes += 1;
            return Some(Message::ScriptsFlushed);
        }
        let (mut bodies, mut bytes) = (Vec::new(), 0);
        while self.unreported > 0 && bytes < REPORT_BYTES {
            let body = &self.bodies[&self.oldest_first[self.oldest_first.len() - self.unreported]];
            (self.unreported, bytes) = (self.unreported - 1, bytes + body.len());
            bodies.push(body.to_vec());
        }
        (!bodies.is_empty()).then_some(Message::Scripts { bodies })
    }
}

impl Worker {
    /// Loads the script ahead of an `EVALSHA`, on the same connection, so nothing is sent twice.
    pub fn prepare_script(&mut self, link: usize, script: Script, args: Args<'_>) {
        let sha = match script {
            Script::Body => sha_of(args.get(1)),
            Script::Sha => parse_sha(args.get(1)).unwrap_or([0; 40]),
            Script::Function => return,
        };
        let (scripts, loaded) = (&self.hub.scripts, &mut self.links[link].scripts);
        let generation = scripts.generation.load(Ordering::Relaxed);
        if loaded.generation != generation || loaded.shas.len() > MOST_SCRIPTS {
            *loaded = Loaded { generation, ..Loaded::default() };
        }
        if loaded.shas.contains(&sha) {
            return;
        }
        if script == Script::Body {
            loaded.shas.insert(sha);
            scripts.remember(sha, args.get(1));
        } else if let Some(body) = scripts.body(&sha) {
            loaded.shas.insert(sha);
            self.send(link, &command!["SCRIPT", "LOAD", body], Pending::NOBODY);
        }
    }
}

//! The one way to change the map: edit a draft, store it, and only then publish it.

use std::{
    collections::BTreeMap,
    ops::{Deref, DerefMut},
    sync::Arc,
};

use slotwise_topology::{Epoch, Map, ShardId, SlotSet};
use sqlx::SqlitePool;
use tokio::sync::{Mutex, OwnedMutexGuard, watch};

use crate::{
    Problem,
    replicas::Deposed,
    settings::Settings,
    store::{self, Statement, from_json, to_json},
};

/// What is stored in one row, and so changes at one instant.
#[derive(Clone, Debug, PartialEq)]
pub struct State {
    pub map: Map,
    pub copies: Copies,
    pub deposed: Deposed,
    pub settings: Settings,
}

/// For each shard, slots that it does not own but may hold keys of, which the mover put or left
/// there. The mover deletes no other keys.
#[derive(Clone, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct Copies(BTreeMap<ShardId, SlotSet>);

#[derive(Clone)]
pub struct Cluster(Arc<Shared>);

struct Shared {
    pool: SqlitePool,
    /// Held by the one editor.
    writer: Arc<Mutex<Writer>>,
    state: watch::Sender<Arc<State>>,
    map: watch::Sender<Arc<Map>>,
    halted: watch::Sender<Option<String>>,
}

struct Writer {
    /// Counts failed commits too, since one of those may have reached the disk.
    last_epoch: Epoch,
    in_doubt: bool,
}

/// A private copy of the state. Other editors wait until it is committed or dropped.
pub struct Draft {
    state: State,
    statements: Vec<Statement>,
    on_commit: Vec<Box<dyn FnOnce() + Send + Sync>>,
    new_epoch: bool,
    cluster: Cluster,
    writer: OwnedMutexGuard<Writer>,
}

impl State {
    pub fn new(map: Map) -> Self {
        let (copies, deposed, settings) = Default::default();
        Self { map, copies, deposed, settings }
    }

    pub async fn load(pool: &SqlitePool) -> sqlx::Result<Option<Self>> {
        let row: Option<(String, String, String, String)> =
            sqlx::query_as("SELECT map, copies, deposed, settings FROM cluster")
                .fetch_optional(pool)
                .await?;
        let Some((map, copies, deposed, settings)) = row else { return Ok(None) };
        Ok(Some(Self {
            map: from_json(&map)?,
            copies: from_json(&copies)?,
            deposed: from_json(&deposed)?,
            settings: from_json(&settings)?,
        }))
    }

    pub fn save(&self) -> Statement {
        sqlx::query(
            "REPLACE INTO cluster (id, map, copies, deposed, settings) VALUES (1, ?, ?, ?, ?)",
        )
        .bind(to_json(&self.map))
        .bind(to_json(&self.copies))
        .bind(to_json(&self.deposed))
        .bind(to_json(&self.settings))
    }
}

impl Copies {
    pub fn on(&self, shard: &ShardId) -> SlotSet {
        self.0.get(shard).cloned().unwrap_or_default()
    }

    pub fn shards(&self) -> impl Iterator<Item = &ShardId> {
        self.0.keys()
    }

    pub fn add(&mut self, shard: &ShardId, slots: &SlotSet) {
        if !slots.is_empty() {
            *self.0.entry(shard.clone()).or_default() |= slots;
        }
    }

    pub fn remove(&mut self, shard: &ShardId, slots: &SlotSet) {
        let left = &self.0.remove(shard).unwrap_or_default() - slots;
        self.add(shard, &left);
    }
}

impl Cluster {
    /// `state` is already in the store.
    pub fn new(pool: SqlitePool, state: State) -> Self {
        Self(Arc::new(Shared {
            pool,
            writer: Arc::new(Mutex::new(Writer { last_epoch: state.map.epoch, in_doubt: false })),
            map: watch::Sender::new(Arc::new(state.map.clone())),
            state: watch::Sender::new(Arc::new(state)),
            halted: watch::Sender::new(None),
        }))
    }

    pub fn map(&self) -> Arc<Map> {
        self.0.map.borrow().clone()
    }

    pub fn state(&self) -> Arc<State> {
        self.0.state.borrow().clone()
    }

    pub fn subscribe(&self) -> watch::Receiver<Arc<Map>> {
        self.0.map.subscribe()
    }

    pub async fn edit(&self) -> Draft {
        let writer = self.0.writer.clone().lock_owned().await;
        let state = State::clone(&self.state());
        let (statements, on_commit) = Default::default();
        Draft { state, statements, on_commit, new_epoch: false, cluster: self.clone(), writer }
    }

    /// Refuses every change from now on, because this process is not the cluster's authority.
    pub fn halt(&self, why: String) {
        self.0.halted.send_if_modified(|halted| {
            let first = halted.is_none();
            if first {
                tracing::error!("the control plane has stopped acting: {why}");
                *halted = Some(why);
            }
            first
        });
    }

    pub fn halted(&self) -> Option<String> {
        self.0.halted.borrow().clone()
    }

    pub fn refuse_if_halted(&self) -> Result<(), Problem> {
        self.halted().map_or(Ok(()), |why| Err(Problem::unavailable(why)))
    }

    pub async fn until_halted(&self) {
        // The sender lives as long as `self`.
        let _ = self.0.halted.subscribe().wait_for(Option::is_some).await;
    }
}

impl Draft {
    /// Runs `statement` in the same transaction.
    pub fn also(&mut self, statement: Statement) {
        self.statements.push(statement);
    }

    /// Runs `effect` if the draft is stored, before the next editor's turn.
    pub fn on_commit(&mut self, effect: impl FnOnce() + Send + Sync + 'static) {
        self.on_commit.push(Box::new(effect));
    }

    /// Takes a new epoch even if the map is unchanged, for routers to acknowledge.
    pub fn new_epoch(&mut self) {
        self.new_epoch = true;
    }

    /// Stores the draft, under a new epoch if the map has changed, and publishes it.
    pub async fn commit(self) -> Result<Arc<Map>, Problem> {
        // In a task of its own, so that a caller who gives up cannot part storing from publishing.
        tokio::spawn(self.store_and_publish()).await.map_err(Problem::internal)?
    }

    async fn store_and_publish(self) -> Result<Arc<Map>, Problem> {
        let Self { mut state, mut statements, on_commit, new_epoch, cluster, mut writer } = self;
        cluster.refuse_if_halted()?;
        let before = cluster.state();
        let new_epoch = new_epoch || writer.in_doubt || state.map != before.map;
        if new_epoch {
            writer.last_epoch = writer.last_epoch.next();
            state.map.epoch = writer.last_epoch;
        }
        if state != *before {
            statements.push(state.save());
        }
        if !statements.is_empty() {
            writer.in_doubt = true;
            store::commit(&cluster.0.pool, statements).await?;
            writer.in_doubt = false;
        }
        let map = new_epoch.then(|| Arc::new(state.map.clone()));
        cluster.0.state.send_replace(Arc::new(state));
        if let Some(map) = map {
            cluster.0.map.send_replace(map);
        }
        on_commit.into_iter().for_each(|effect| effect());
        Ok(cluster.map())
    }
}

impl Deref for Draft {
    type Target = State;

    fn deref(&self) -> &State {
        &self.state
    }
}

impl DerefMut for Draft {
    fn deref_mut(&mut self) -> &mut State {
        &mut self.state
    }
}

#[cfg(test)]
mod tests {
    use slotwise_topology::ClusterId;

    use super::*;
    use crate::store::Store;

    #[tokio::test]
    async fn a_map_that_was_not_stored_is_not_published_and_its_epoch_is_not_used_again() {
        let directory = tempfile::tempdir().unwrap();
        let store = Store::open(directory.path()).await.unwrap();
        let map = Map::new(ClusterId::from_random(1), 16);
        let state = State::new(map);
        let cluster = Cluster::new(store.pool.clone(), state);

        let mut draft = cluster.edit().await;
        draft.map.databases = 4;
        draft.also(sqlx::query("DELETE FROM no_such_table"));
        assert!(draft.commit().await.is_err());
        assert_eq!((cluster.map().epoch, cluster.map().databases), (Epoch(1), 16));

        let mut draft = cluster.edit().await;
        draft.map.databases = 8;
        assert_eq!(draft.commit().await.unwrap().epoch, Epoch(3));
        assert_eq!(State::load(&store.pool).await.unwrap().unwrap().map, *cluster.map());
        assert_eq!(cluster.edit().await.commit().await.unwrap().epoch, Epoch(3));
    }
}

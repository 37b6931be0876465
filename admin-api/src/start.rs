//! Starting: from the store if it has a map, and otherwise from the backends given.

use std::{io, path::PathBuf, sync::Arc, time::Duration};

use futures_util::future::join_all;
use slotwise_resp::Connector;
use slotwise_topology::{ClusterId, MAX_SHARDS, Map, SLOT_COUNT, Shard, ShardId, Slot};
use tokio::time::timeout;

use crate::{
    Config, Problem,
    backend::{
        Backends,
        keeper::{self, Keepers, Need},
        libraries::{self, Libraries},
        members,
        scripts::Flushes,
        vet,
    },
    backup,
    cluster::{Cluster, State},
    events::Events,
    migration::{self, Migrations},
    mover::handover,
    pin,
    plane::Plane,
    recover,
    routers::Routers,
    sentinel,
    store::{self, Store},
};

pub const HOW_TO_RECOVER: &str = "start the control plane with its newest SQLite file, or with \
                                  --recover-from and the map.json of a router";

const SILENT_AT_START: Duration = Duration::from_millis(500);
/// Long enough to tell a rival control plane from the remains of the last run.
const FIRST_CONTACT: Duration = Duration::from_secs(5);

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error("the data directory {} cannot be used: {cause}", path.display())]
    DataDir { path: PathBuf, cause: io::Error },
    #[error("another control plane is running in {}; stop it, or give another --data-dir", .0.display())]
    InUse(PathBuf),
    #[error("{} was written by a newer release of Slotwise; upgrade this one", .0.display())]
    NewerStore(PathBuf),
    #[error("the SQLite file cannot be used ({0}); check its disk, or restore a backup")]
    Store(#[from] sqlx::Error),
    #[error("a first start needs at least one --backend, such as --backend 127.0.0.1:6379")]
    NoBackends,
    #[error("{0}")]
    Refused(#[from] Problem),
}

pub async fn open(config: Config) -> Result<Arc<Plane>, StartError> {
    let store = Store::open(&config.data_dir).await?;
    let connector = Connector { tls: config.backend_tls.clone(), timeout: config.backend_timeout };
    let events = Events::start(store.pool.clone());
    let stored = State::load(&store.pool).await?;
    let restarted = stored.is_some() || config.recover_from.is_some();
    let state = settle_state(&config, &connector, &store, &events, stored).await?;
    let cluster = Cluster::new(store.pool.clone(), state);
    let plane = Arc::new(Plane {
        keepers: Keepers::new(&cluster.map()),
        script_flushes: Flushes::load(&store.pool).await?,
        migrations: Migrations::load(store.pool.clone(), config.mover_memory_bytes).await?,
        replicas: Default::default(),
        sentinels: Default::default(),
        checking: Default::default(),
        layout: Default::default(),
        turn: Default::default(),
        backends: Backends::new(connector, cluster.clone()),
        routers: Routers::new(restarted),
        meter: Default::default(),
        sample: Default::default(),
        planner: Default::default(),
        alerts: Default::default(),
        answers: Default::default(),
        membership: Default::default(),
        tasks: Default::default(),
        config,
        store,
        cluster,
        events,
    });
    carry_on(&plane).await?;
    Ok(plane)
}

/// The stored state, or else a recovered or a first one, which is then stored.
async fn settle_state(
    config: &Config,
    connector: &Connector,
    store: &Store,
    events: &Events,
    stored: Option<State>,
) -> Result<State, StartError> {
    let saved = match &config.recover_from {
        Some(path) => Some(recover::read(path).await?),
        None => None,
    };
    if let Some(saved) = &saved
        && let Some(recovered) = recover::rebuild(connector, stored.as_ref(), saved).await?
    {
        let libraries = libraries::save(recovered.libraries);
        let statements = [recovered.state.save()].into_iter().chain(libraries);
        let statements = statements.chain(migration::cancel_all(&store.pool).await?);
        store::commit(&store.pool, statements.collect()).await?;
        events.record("map_recovered", recovered.account);
        return Ok(recovered.state);
    }
    if let Some(mut state) = stored {
        let saved = saved.iter().flat_map(|map| &map.shards).flat_map(members);
        let known: Vec<_> = config.backends.iter().chain(saved).collect();
        if backup::restore_logins(&mut state.map, &known) {
            state.save().execute(&store.pool).await?;
        }
        return Ok(state);
    }
    let (mut map, libraries) = first_map(config, connector).await?;
    map.sentinels = config.sentinels.clone();
    let (state, mut statements) = (State::new(map), libraries::save(libraries));
    statements.push(state.save());
    store::commit(&store.pool, statements).await?;
    events.record("cluster_created", format!("cluster {} was created", state.map.cluster));
    Ok(state)
}

/// Ends the holds that the last run left, unless the backends show that this process is not the
/// cluster's authority. It then stays up, halted, to say why.
async fn carry_on(plane: &Plane) -> Result<(), Problem> {
    join_all(plane.map().shards.iter().map(|shard| first_contact(plane, shard))).await;
    if plane.cluster.halted().is_none() {
        sentinel::follow(plane).await?;
        let mut draft = plane.cluster.edit().await;
        handover::recover(&mut draft);
        draft.commit().await?;
    }
    Ok(())
}

/// A backend that misses this is left to the watcher.
async fn first_contact(plane: &Plane, shard: &Shard) {
    if let Ok(Ok(_)) =
        timeout(SILENT_AT_START, plane.backends.connect(&shard.primary, "start")).await
    {
        let _ = timeout(FIRST_CONTACT, keeper::sync(plane, &shard.id, Need::Record)).await;
    }
}

async fn first_map(config: &Config, connector: &Connector) -> Result<(Map, Libraries), StartError> {
    let count = config.backends.len();
    if count == 0 {
        return Err(StartError::NoBackends);
    }
    if count > MAX_SHARDS {
        return Err(Problem::invalid(format!("a cluster has at most {MAX_SHARDS} shards")).into());
    }
    let mut map = Map::new(ClusterId::from_random(fastrand::u64(..)), u32::MAX);
    let mut servers: Vec<vet::Server> = Vec::new();
    for (at, endpoint) in config.backends.iter().enumerate() {
        let server = vet::examine(connector, endpoint).await?;
        if let Some(twin) = servers.iter().find(|other| other.run_id == server.run_id) {
            let why = format!("{endpoint} and {} are the same server; name it once", twin.address);
            return Err(Problem::conflict(why).into());
        }
        server.must_be_primary()?;
        server.must_be_free_for(&map)?;
        if count > 1 {
            server.must_be_empty("start with that server alone, then add empty ones")?;
        }
        map.databases = map.databases.min(server.databases);
        let id: ShardId = format!("s{}", at + 1).parse().map_err(Problem::internal)?;
        let edge = |at: usize| (at * SLOT_COUNT + count / 2) / count;
        map.add_shard(id, endpoint.clone()).slots =
            (edge(at)..edge(at + 1)).map(Slot::wrapping).collect();
        servers.push(server);
    }
    for &db in &config.pinned_dbs {
        let slot = pin::slot_for(&map, db)?;
        // A sole shard has every slot, so keys that it already holds are in the right place.
        map.pinned.insert(db, slot);
    }
    Ok((map, servers.into_iter().flat_map(|server| server.libraries).collect()))
}

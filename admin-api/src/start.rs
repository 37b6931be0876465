//! Starting: from the store if it has a map, and otherwise from the backends given.

use std::{io, path::PathBuf, sync::Arc};

use slotwise_resp::Connector;
use slotwise_topology::{ClusterId, MAX_SHARDS, Map, SLOT_COUNT, ShardId, Slot};

use crate::{
    Config, Problem,
    backend::{Backends, vet},
    cluster::{Cluster, Copies, State},
    events::Events,
    plane::Plane,
    routers::Routers,
    settings::Settings,
    store::Store,
};

pub const HOW_TO_RECOVER: &str = "start the control plane with its newest SQLite file, or with \
                                  --recover-from and the map.json of a router";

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
    let restarted = stored.is_some();
    let state = match stored {
        Some(state) => state,
        None => {
            let map = first_map(&config, &connector).await?;
            let state = State { map, copies: Copies::default(), settings: Settings::default() };
            state.save().execute(&store.pool).await?;
            events.record("cluster_created", format!("cluster {} was created", state.map.cluster));
            state
        }
    };
    let cluster = Cluster::new(store.pool.clone(), state);
    Ok(Arc::new(Plane {
        backends: Backends::new(connector, cluster.clone()),
        routers: Routers::new(restarted),
        membership: Default::default(),
        tasks: Default::default(),
        config,
        store,
        cluster,
        events,
    }))
}

async fn first_map(config: &Config, connector: &Connector) -> Result<Map, StartError> {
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
    Ok(map)
}

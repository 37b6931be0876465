//! Makes clients wait while something other than a slot's owner changes: a shard's primary, the
//! home of pub/sub, or a database's pin. It holds and fences as a hand-over does.

use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use slotwise_resp::Error;
use slotwise_topology::{Epoch, Map, Shard, ShardId, SlotSet};
use tokio::time::{sleep, timeout};

use crate::{
    Problem,
    backend::{
        fence,
        keeper::{self, Need},
    },
    plane::Plane,
};

/// While clients wait, a server that is silent for this long is given up on.
pub const SILENCE: Duration = Duration::from_secs(2);
pub const STORE_RETRY: Duration = Duration::from_millis(250);

#[derive(Clone, Copy)]
pub enum Scope<'a> {
    AllSlots,
    /// Keyless requests too.
    Shards(&'a [ShardId]),
}

impl Scope<'_> {
    fn set(self, map: &mut Map, held: bool) {
        match self {
            Self::AllSlots => map.held = if held { SlotSet::all() } else { SlotSet::new() },
            Self::Shards(ids) => {
                map.shards
                    .iter_mut()
                    .for_each(|shard| shard.held = held && ids.contains(&shard.id));
            }
        }
    }

    /// The shards that clients can write keys to.
    fn owners(self, map: &Map) -> impl Iterator<Item = &Shard> {
        map.shards.iter().filter(|shard| !shard.slots.is_empty()).filter(move |shard| match self {
            Self::AllSlots => true,
            Self::Shards(ids) => ids.contains(&shard.id),
        })
    }
}

/// Runs `work` while no router can reach the keys in `scope`. The caller must not be cancelled.
pub async fn during<T>(
    plane: &Plane,
    scope: Scope<'_>,
    work: impl Future<Output = Result<T, Problem>>,
) -> Result<T, Problem> {
    let _turn = plane.take_turn().await?;
    let outcome = match hold(plane, scope).await {
        Ok(()) => work.await,
        Err(problem) => Err(problem),
    };
    let map = loop {
        let mut draft = plane.cluster.edit().await;
        scope.set(&mut draft.map, false);
        match draft.commit().await {
            Ok(map) => break map,
            Err(_) => plane.cluster.refuse_if_halted()?,
        }
        sleep(STORE_RETRY).await;
    };
    // The watcher writes a record that is missed here.
    join_all(scope.owners(&map).map(|shard| write_record(plane, shard))).await;
    plane.routers.wait_for(map.epoch).await;
    outcome
}

async fn hold(plane: &Plane, scope: Scope<'_>) -> Result<(), Problem> {
    let mut draft = plane.cluster.edit().await;
    scope.set(&mut draft.map, true);
    let map = draft.commit().await?;
    try_join_all(scope.owners(&map).map(|shard| write_record(plane, shard))).await?;
    plane.routers.wait_for(map.epoch).await;
    try_join_all(scope.owners(&map).map(|shard| cut_off(plane, shard, map.epoch))).await.map(drop)
}

async fn write_record(plane: &Plane, shard: &Shard) -> Result<(), Problem> {
    briefly(shard, keeper::sync(plane, &shard.id, Need::Record)).await
}

async fn cut_off(plane: &Plane, shard: &Shard, epoch: Epoch) -> Result<(), Problem> {
    let primary = briefly(shard, async {
        let mut connection = plane.backends.connect(&shard.primary, "fence").await?;
        fence::server(plane, &mut connection, epoch).await
    });
    tokio::join!(primary, fence::replicas(plane, shard, epoch)).0
}

/// Asks something of a shard's primary while clients wait.
pub async fn briefly<T>(
    shard: &Shard,
    work: impl Future<Output = Result<T, Error>>,
) -> Result<T, Problem> {
    timeout(SILENCE, work).await.unwrap_or(Err(Error::Timeout(SILENCE))).map_err(|error| {
        let Shard { id, primary, .. } = shard;
        Problem::conflict(format!("shard {id} ({primary}): {error}; try again when it is well"))
    })
}

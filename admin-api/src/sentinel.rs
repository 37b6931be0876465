//! Redis Sentinel decides failovers. This registers the shards with it, and follows its decisions.

mod line;
mod register;

use std::{sync::Arc, time::Duration};

use futures_util::future::join_all;
use slotwise_resp::{Frame, command};
use slotwise_topology::{Address, Endpoint, Shard};
use tokio::time::sleep;

pub use self::line::Lines;
use self::line::{Watched, ask};
use crate::{
    Problem,
    plane::Plane,
    replicas::{member_at, switch},
};

const PERIOD: Duration = Duration::from_millis(200);

/// What the Sentinels think of a shard's primary.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict {
    /// Most of them answer, and none has a doubt. Also for a shard that they do not watch.
    Calm,
    Unsure,
    /// They are replacing it, or have.
    Replaced,
}

/// Each Sentinel that answered, with all that it watches.
type Answers = Vec<(Endpoint, Vec<Watched>)>;

impl Verdict {
    pub fn is_calm(self) -> bool {
        self == Self::Calm
    }
}

pub async fn run(plane: Arc<Plane>) {
    let mut complaint = None;
    while !(plane.map().sentinels.is_empty() && plane.config.sentinels.is_empty()) {
        let pass = async { register::reconcile(&plane, &follow(&plane).await?).await };
        let problem = pass.await.err().map(|problem| problem.detail);
        if let Some(problem) = problem.as_ref().filter(|_| problem != complaint) {
            tracing::warn!("the Sentinels do not watch every shard: {problem}");
        }
        complaint = problem;
        sleep(PERIOD).await;
    }
}

/// Takes the Sentinels' failovers into the map.
pub async fn follow(plane: &Plane) -> Result<Answers, Problem> {
    let map = plane.map();
    let list = command!["SENTINEL", "MASTERS"];
    let replies = join_all(map.sentinels.iter().map(|sentinel| ask(plane, sentinel, &list))).await;
    let answer = |(sentinel, reply): (&Endpoint, Result<slotwise_resp::Reply, _>)| {
        Some((sentinel.clone(), reply.ok()?.frame().elements().filter_map(Watched::of).collect()))
    };
    let answers: Answers = map.sentinels.iter().zip(replies).filter_map(answer).collect();
    for shard in &map.shards {
        let Some(watch) = &shard.sentinel else { continue };
        let epoch_of =
            |watched: &[Watched]| Some(watched.iter().find(|w| w.name == watch.name)?.config_epoch);
        let newest =
            answers.iter().filter_map(|(sentinel, watched)| Some((epoch_of(watched)?, sentinel)));
        let newest = newest.max_by_key(|(config_epoch, _)| *config_epoch);
        let Some((config_epoch, sentinel)) =
            newest.filter(|(epoch, _)| *epoch > watch.config_epoch)
        else {
            continue;
        };
        // The list names the old primary until every replica has been told. This does not.
        let question = command!["SENTINEL", "GET-MASTER-ADDR-BY-NAME", watch.name];
        if let Some(address) =
            ask(plane, sentinel, &question).await.ok().and_then(|r| address(r.frame()))
        {
            accept(plane, shard, config_epoch, address).await?;
        }
    }
    Ok(answers)
}

fn address(reply: Frame<'_>) -> Option<Address> {
    Some(Address {
        host: reply.element(0)?.text()?.into(),
        port: reply.element(1)?.text()?.parse().ok()?,
    })
}

async fn accept(
    plane: &Plane,
    shard: &Shard,
    config_epoch: u64,
    address: Address,
) -> Result<(), Problem> {
    let primary =
        member_at(shard, &address).await.cloned().unwrap_or_else(|| shard.primary.at(address));
    let mut draft = plane.cluster.edit().await;
    let now = draft.map.shard_mut(&shard.id).filter(|now| now.sentinel == shard.sentinel);
    let Some(watch) = now.and_then(|now| now.sentinel.as_mut()) else { return Ok(()) };
    watch.config_epoch = config_epoch;
    if primary == shard.primary {
        return draft.commit().await.map(drop);
    }
    switch(&mut draft, &shard.id, primary.clone());
    draft.commit().await?;
    let text = format!("the Sentinels gave shard {} from {} to {primary}", shard.id, shard.primary);
    plane.events.record("failover", text);
    Ok(())
}

/// Asks now. Routers follow the Sentinels by themselves, so they may know more than the map.
pub async fn consult(plane: &Plane, shard: &Shard) -> Verdict {
    let (map, Some(watch)) = (plane.map(), &shard.sentinel) else { return Verdict::Calm };
    let question = command!["SENTINEL", "MASTER", watch.name];
    let live: Vec<_> =
        map.sentinels.iter().filter(|sentinel| plane.sentinels.answers(sentinel)).collect();
    let replies = join_all(live.into_iter().map(|sentinel| ask(plane, sentinel, &question))).await;
    let opinions: Vec<_> =
        replies.iter().flatten().filter_map(|reply| Watched::of(reply.frame())).collect();
    if opinions.iter().any(|w| w.failing_over || w.config_epoch > watch.config_epoch) {
        Verdict::Replaced
    } else if opinions.len() <= map.sentinels.len() / 2 || opinions.iter().any(|w| w.down) {
        Verdict::Unsure
    } else {
        Verdict::Calm
    }
}

/// Sentinels never forget a replica by themselves, and would attach a removed one again. They
/// learn the others anew from the primary, so it must be well.
pub async fn forget_replicas(plane: &Plane, shard: &Shard) {
    let Some(watch) = &shard.sentinel else { return };
    if consult(plane, shard).await != Verdict::Replaced
        && plane.backends.is_up(&shard.primary.address)
    {
        let (map, reset) = (plane.map(), command!["SENTINEL", "RESET", watch.name]);
        join_all(map.sentinels.iter().map(|sentinel| ask(plane, sentinel, &reset))).await;
    }
}

/// Sentinels that watch a shard under someone else's name would undo our failover.
pub fn must_be_ours(plane: &Plane, shard: &Shard) -> Result<(), Problem> {
    match &shard.sentinel {
        Some(watch) if !register::is_ours(&plane.map(), &watch.name) => {
            Err(Problem::conflict(format!(
                "the Sentinels watched shard {} as {name} before it joined; send them SENTINEL FAILOVER \
             {name}, or SENTINEL REMOVE {name} to leave it to Slotwise",
                shard.id,
                name = watch.name
            )))
        }
        _ => Ok(()),
    }
}

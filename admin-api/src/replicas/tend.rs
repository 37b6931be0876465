//! Twice a second, compares each shard's servers with the map, and corrects one or the other.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
    time::Duration,
};

use futures_util::future::join_all;
use slotwise_resp::Error;
use slotwise_topology::{Address, Endpoint, Shard, ShardId, SlotSet};
use tokio::time::{Instant, sleep, timeout};

use super::{
    health::{Health, Timeline},
    membership, role,
    survey::{Survey, Surveyor, member_at},
    switch,
};
use crate::{
    Problem,
    backend::{Info, fence, followers::Position},
    plane::Plane,
    sentinel,
    standstill::SILENCE,
};

const PERIOD: Duration = Duration::from_millis(500);
/// How long a correction that did not work is left untried.
const RETRY: Duration = Duration::from_secs(5);

#[derive(Default)]
struct Tender {
    surveyor: Surveyor,
    timeline: Timeline,
    /// The last survey's position, and the slots whose keys a replica has once it gets there.
    milestone: Option<(Position, SlotSet)>,
    /// Each member's run id when it was last seen as a replica.
    followed_as: HashMap<Address, String>,
    failed: HashMap<Correction, Instant>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Correction {
    /// Make a member follow the primary.
    Attach(Endpoint),
    /// A deposed member follows the primary, and is a replica like any other.
    Pardon(Address),
    /// Someone has switched the primary over to this member by hand.
    Adopt(Endpoint),
    /// The primary has a replica that the map lacks.
    Enlist(Address),
}

pub async fn run(plane: Arc<Plane>) {
    let mut tenders: BTreeMap<ShardId, Tender> = BTreeMap::new();
    loop {
        let map = plane.map();
        let replicates = |shard: &&Shard| {
            let status = plane.backends.status(&shard.primary.address);
            !shard.replicas.is_empty() || status.is_some_and(|s| s.info.replicas().next().is_some())
        };
        let with_tender =
            |shard: &Shard| (shard.id.clone(), tenders.remove(&shard.id).unwrap_or_default());
        tenders = map.shards.iter().filter(replicates).map(with_tender).collect();
        plane.replicas.keep_to(&map);
        let rounds: Vec<_> =
            tenders.iter_mut().map(|(id, tender)| tender.round(&plane, id)).collect();
        join_all(rounds).await;
        sleep(PERIOD).await;
    }
}

impl Tender {
    async fn round(&mut self, plane: &Plane, id: &ShardId) {
        let Some(survey) = self.survey(plane, id).await else { return };
        if let Err(problem) = self.judge_replicas(plane, &survey).await {
            tracing::warn!("the replicas of shard {id} could not be stored: {problem}");
        }
        if self.corrections(plane, &survey).await.is_empty() {
            return;
        }
        // What was seen may have been a step of a change that is under way.
        let Ok(_membership) = plane.membership.try_lock() else { return };
        let Some(survey) = self.survey(plane, id).await else { return };
        for correction in self.corrections(plane, &survey).await {
            if let Err(problem) = correct(plane, &survey.shard, &correction).await {
                tracing::warn!("a server of shard {id} is left as it is: {problem}");
                self.failed.insert(correction, Instant::now());
            }
        }
    }

    async fn survey(&mut self, plane: &Plane, id: &ShardId) -> Option<Survey> {
        let survey = self.surveyor.survey(plane, plane.map().shard(id)?).await;
        self.followed_as
            .retain(|at, _| survey.shard.replicas.iter().any(|r| r.endpoint.address == *at));
        for (replica, info) in survey.answers().into_iter().filter(|(_, info)| !info.is_primary()) {
            self.followed_as.insert(replica.address.clone(), info.run_id().into());
        }
        Some(survey)
    }

    async fn judge_replicas(&mut self, plane: &Plane, survey: &Survey) -> Result<(), Problem> {
        let shard = &survey.shard;
        let latest = survey.leader().map(|info| (Position::of_primary(info), shard.slots.clone()));
        if let Some((position, _)) = &latest {
            self.timeline.note(position.clone(), Instant::now());
        }
        let milestones = [latest.clone(), std::mem::replace(&mut self.milestone, latest)];
        let most_lag_ms = plane.cluster.state().settings.max_replica_lag_ms.into();
        for (replica, info) in shard.replicas.iter().zip(&survey.replicas) {
            let address = &replica.endpoint.address;
            let health = Health::of(address, info.as_ref(), survey, &self.timeline);
            plane.replicas.set(address, health);
            let fresh = health.lag.is_some_and(|lag| lag.ms <= most_lag_ms);
            if fresh == replica.readable {
                continue;
            }
            let mut draft = plane.cluster.edit().await;
            let Some(now) =
                draft.map.shard_mut(&shard.id).filter(|now| now.primary == shard.primary)
            else {
                return Ok(());
            };
            let has_every_slot = milestones.iter().flatten().any(|(position, slots)| {
                info.as_ref().is_some_and(|info| position.is_reached_by(info))
                    && (&now.slots - slots).is_empty()
            });
            for replica in now.replicas.iter_mut().filter(|r| r.endpoint.address == *address) {
                replica.readable = fresh && has_every_slot;
            }
            draft.commit().await?;
        }
        Ok(())
    }

    async fn corrections(&mut self, plane: &Plane, survey: &Survey) -> Vec<Correction> {
        let (shard, state, mut found) = (&survey.shard, plane.cluster.state(), Vec::new());
        match &survey.primary {
            Some(primary) if primary.is_primary() => {
                for (replica, info) in survey.answers() {
                    let deposed = state.deposed.0.contains(&replica.address);
                    let upstream = upstream(shard, info).await;
                    let astray = match upstream {
                        Some(member) => *member != shard.primary,
                        None => {
                            info.is_primary()
                                && (deposed || self.has_restarted(replica, info, primary))
                        }
                    };
                    if astray {
                        found.push(Correction::Attach(replica.clone()));
                    } else if deposed && !info.is_primary() {
                        found.push(Correction::Pardon(replica.address.clone()));
                    }
                }
                let followers = survey
                    .replicas
                    .iter()
                    .flatten()
                    .filter(|info| info.text("master_link_status") == Some("up"))
                    .count();
                for (address, _) in primary.replicas().collect::<Vec<_>>() {
                    // A member behind a gateway is reported under an address that we do not know.
                    if primary.replicas().count() > followers
                        && member_at(shard, &address).await.is_none()
                    {
                        found.push(Correction::Enlist(address));
                    }
                }
            }
            Some(primary) if shard.sentinel.is_none() => {
                let upstream = upstream(shard, primary).await;
                let leads = |(member, info): &(&Endpoint, &Info)| {
                    Some(*member) == upstream && info.is_primary()
                };
                found.extend(
                    survey
                        .answers()
                        .into_iter()
                        .find(leads)
                        .map(|(member, _)| Correction::Adopt(member.clone())),
                );
            }
            _ => {}
        }
        self.failed.retain(|_, at| at.elapsed() < RETRY);
        found.retain(|correction| !self.failed.contains_key(correction));
        found
    }

    /// A replica that was detached by hand, or that has outlived its primary's data, may hold the
    /// only copy of something. One that merely came up without its role does not.
    fn has_restarted(&self, replica: &Endpoint, info: &Info, primary: &Info) -> bool {
        let uptime = |info: &Info| info.number("uptime_in_seconds");
        self.followed_as.get(&replica.address).is_none_or(|run_id| run_id != info.run_id())
            && (info.keys() == 0 || uptime(info) <= uptime(primary))
    }
}

async fn upstream<'a>(shard: &'a Shard, server: &Info) -> Option<&'a Endpoint> {
    member_at(shard, &server.upstream()?).await
}

async fn correct(plane: &Plane, shard: &Shard, correction: &Correction) -> Result<(), Problem> {
    let id = &shard.id;
    match correction {
        Correction::Attach(member) => attach(plane, shard, member).await,
        Correction::Enlist(address) => membership::enlist(plane, shard, address).await,
        Correction::Pardon(address) => {
            let mut draft = plane.cluster.edit().await;
            draft.deposed.0.remove(address);
            draft.commit().await.map(drop)
        }
        Correction::Adopt(member) => {
            let mut draft = plane.cluster.edit().await;
            switch(&mut draft, id, member.clone());
            draft.commit().await?;
            let text = format!("{member} was made the primary of shard {id} from outside");
            plane.events.record("failover", text);
            Ok(())
        }
    }
}

async fn attach(plane: &Plane, shard: &Shard, member: &Endpoint) -> Result<(), Problem> {
    // It may be a primary because the Sentinels have just made it one.
    if !sentinel::consult(plane, shard).await.is_calm()
        || plane.map().shard(&shard.id).is_none_or(|now| now.primary != shard.primary)
    {
        return Ok(());
    }
    let attach = async {
        let mut server = plane.backends.writer(member).await?;
        let (record, map) = (server.record().await?, plane.map());
        let ours = match record {
            Some(record) => record.cluster == map.cluster && record.shard == shard.id,
            None => {
                plane.cluster.state().deposed.0.contains(&member.address)
                    || Info::read(&mut server).await?.keys() == 0
            }
        };
        if !ours {
            return Err(Error::Refused("it holds data that is not this shard's".into()));
        }
        role::follow(&mut server, &shard.primary).await?;
        fence::server(plane, &mut server, map.epoch).await
    };
    let outcome = timeout(SILENCE * 3, attach)
        .await
        .map_err(|_| Problem::conflict(format!("{member} is silent")))?;
    outcome.map_err(|error| Problem::conflict(format!("{member}: {error}")))?;
    let text =
        format!("{member} was made to follow {}, the primary of shard {}", shard.primary, shard.id);
    plane.events.record("replica_attached", text);
    Ok(())
}

//! Making a replica the primary: planned, with no write lost, or forced, when the primary is gone.
//!
//! The replica is stored as deposed, then promoted, and then the map is switched. So if the
//! control plane dies before the switch the promotion is undone, and after it the demotion is done.

use std::time::Duration;

use futures_util::future::join_all;
use slotwise_resp::{Connection, Error, command};
use slotwise_topology::{Address, Endpoint, Shard, ShardId};
use tokio::time::{Instant, timeout};

use super::{
    health, membership, role,
    survey::{Survey, Surveyor},
    switch,
};
use crate::{
    Problem,
    api::topology::Link,
    backend::{
        Info,
        followers::{Followers, Position},
        keeper::{self, Need},
        members,
    },
    plane::Plane,
    problem::counted,
    sentinel,
    standstill::{self, SILENCE, Scope, briefly},
};

/// How long the replica gets to catch up before clients are made to wait.
const CATCH_UP: Duration = Duration::from_secs(10);
/// Outlasts the steps that it covers, and ends by itself if the control plane dies.
const PAUSE_MS: &str = "10000";

/// Returns what may have been lost, if the promotion had to be forced.
pub async fn run(
    plane: &Plane,
    id: &ShardId,
    to: Option<&Address>,
    force: bool,
) -> Result<Option<String>, Problem> {
    let _membership = plane.membership.lock().await;
    let map = plane.map();
    let shard = map.shard(id).ok_or_else(|| Problem::no_shard(id))?;
    sentinel::must_be_ours(plane, shard)?;
    let survey = Surveyor::default().survey(plane, shard).await;
    let last_seen = survey
        .primary
        .clone()
        .or_else(|| Some(plane.backends.status(&shard.primary.address)?.info));
    let last_seen = last_seen.unwrap_or_default();
    let (heir, info) = choose(&survey, &last_seen, to)?;
    let refusal = match survey.leader() {
        None => format!("the primary of shard {id} ({}) is down", shard.primary),
        leader if health::link(&heir.address, info, leader) != Link::Up => {
            format!("{heir} is not in step with the primary of shard {id}")
        }
        Some(primary) => match planned(plane, shard, heir, primary).await {
            Ok(()) => {
                let text = format!(
                    "{heir} took over shard {id} from {}, with no write lost",
                    shard.primary
                );
                plane.events.record("failover", text);
                return Ok(None);
            }
            Err(problem) if !force => return Err(problem),
            Err(problem) => problem.detail,
        },
    };
    let risk = risk(heir, info, &last_seen);
    if !force {
        return Err(Problem::conflict(format!(
            "{refusal}. Pass force to promote {heir} all the same. {risk}"
        )));
    }
    let mut promoted = plane.backends.writer(heir).await.map_err(|error| unwell(heir, &error))?;
    promote(plane, shard, heir, &mut promoted).await?;
    realign(plane, shard, heir).await;
    let _ = timeout(SILENCE, keeper::sync(plane, id, Need::Record)).await;
    plane.routers.wait_for(plane.map().epoch).await;
    plane.events.record("failover", format!("{heir} was forced to take over shard {id}. {risk}"));
    Ok(Some(risk))
}

/// The replica that was asked for, or else the one that is furthest ahead.
fn choose<'a>(
    survey: &'a Survey,
    primary: &Info,
    to: Option<&Address>,
) -> Result<(&'a Endpoint, &'a Info), Problem> {
    let shard = &survey.shard;
    if let Some(to) = to {
        membership::position(shard, to)?;
    }
    let progress = |(_, info): &(&Endpoint, &Info)| {
        (
            info.text("master_replid") == primary.text("master_replid"),
            info.number("master_repl_offset"),
        )
    };
    let candidates = survey.answers().into_iter().filter(|(replica, info)| {
        let willing = info.text("slave_priority") != Some("0");
        to.map_or(willing, |to| *to == replica.address) && info.number("loading") == 0
    });
    candidates.max_by_key(progress).ok_or_else(|| {
        Problem::conflict(match to {
            Some(to) => format!("{to} is down or still loading; choose another replica"),
            None => {
                format!("shard {} has no replica that is fit to take over; add one first", shard.id)
            }
        })
    })
}

fn risk(heir: &Endpoint, info: &Info, primary: &Info) -> String {
    let behind =
        primary.number("master_repl_offset").saturating_sub(info.number("master_repl_offset"));
    let known = if primary.run_id().is_empty() {
        String::new()
    } else if info.text("master_replid") == primary.text("master_replid") {
        format!(" and lacks {} of what the primary was last seen to have", counted(behind, "byte"))
    } else {
        format!(", and the primary was last seen with {}", counted(primary.keys(), "key"))
    };
    format!(
        "Writes that have not reached it are lost: {heir} holds {}{known}. The old primary's data is replaced when it returns.",
        counted(info.keys(), "key")
    )
}

async fn planned(
    plane: &Plane,
    shard: &Shard,
    heir: &Endpoint,
    primary: &Info,
) -> Result<(), Problem> {
    let mut followers = Followers::default();
    catch_up(plane, &mut followers, heir, primary, CATCH_UP).await?;
    let mut old = briefly(shard, plane.backends.writer(&shard.primary)).await?;
    let mut new = plane.backends.writer(heir).await.map_err(|error| unwell(heir, &error))?;
    let switch_over = async {
        // Clients are held already. This stops expiry and the mover, which write too.
        let last = briefly(shard, async {
            role::if_allowed(&mut old, command!["CLIENT", "PAUSE", PAUSE_MS, "WRITE"]).await?;
            Info::read(&mut old).await
        });
        let outcome = async {
            catch_up(plane, &mut followers, heir, &last.await?, SILENCE).await?;
            promote(plane, shard, heir, &mut new).await?;
            realign(plane, shard, heir).await;
            Ok(())
        };
        let outcome: Result<(), Problem> = outcome.await;
        let _ = timeout(SILENCE, old.call(&command!["CLIENT", "UNPAUSE"])).await;
        if outcome.is_ok() && plane.map().policy.write_quorum > 1 {
            let _ = timeout(SILENCE, await_replicas(plane, &shard.id, &mut new)).await;
        }
        outcome
    };
    standstill::during(plane, Scope::Shards(std::slice::from_ref(&shard.id)), switch_over).await
}

async fn catch_up(
    plane: &Plane,
    followers: &mut Followers,
    heir: &Endpoint,
    primary: &Info,
    patience: Duration,
) -> Result<(), Problem> {
    let position = Position::of_primary(primary);
    match timeout(patience, followers.follow(&plane.backends, heir, &position)).await {
        Ok(outcome) => outcome.map_err(|error| unwell(heir, &error)),
        Err(_) => Err(Problem::conflict(format!(
            "{heir} did not catch up within {patience:?}; try again, or choose another replica"
        ))),
    }
}

async fn promote(
    plane: &Plane,
    shard: &Shard,
    heir: &Endpoint,
    server: &mut Connection,
) -> Result<(), Problem> {
    let unchanged = |now: Option<&Shard>| match now {
        Some(now) if now.primary == shard.primary => Ok(()),
        _ => Err(Problem::conflict(format!(
            "the Sentinels have just failed shard {} over",
            shard.id
        ))),
    };
    let mut draft = plane.cluster.edit().await;
    unchanged(draft.map.shard(&shard.id))?;
    draft.deposed.0.insert(heir.address.clone());
    draft.commit().await?;
    let promoted =
        timeout(SILENCE, role::lead(server)).await.unwrap_or(Err(Error::Timeout(SILENCE)));
    promoted.map_err(|error| unwell(heir, &error))?;

    let mut draft = plane.cluster.edit().await;
    unchanged(draft.map.shard(&shard.id))?;
    switch(&mut draft, &shard.id, heir.clone());
    // The Sentinels cannot be told of a new primary, so the shard is registered afresh.
    draft.map.shard_mut(&shard.id).into_iter().for_each(|shard| shard.sentinel = None);
    draft.commit().await.map(drop)
}

/// Points the other members at the new primary. Those that miss it are tended later.
async fn realign(plane: &Plane, before: &Shard, heir: &Endpoint) {
    let others =
        members(before).filter(|member| *member != heir && plane.backends.is_up(&member.address));
    let follow = |member| async move {
        let mut server = plane.backends.connect(member, "role").await?;
        // A replica that was detached by hand keeps what it holds.
        if *member == before.primary || !Info::read(&mut server).await?.is_primary() {
            role::follow(&mut server, heir).await?;
        }
        Ok::<(), Error>(())
    };
    let orders: Vec<_> = others.map(|member| timeout(SILENCE, follow(member))).collect();
    join_all(orders).await;
}

/// Writes would miss their quorum until the replicas have connected.
async fn await_replicas(
    plane: &Plane,
    id: &ShardId,
    primary: &mut Connection,
) -> Result<(), Error> {
    let position = Position::of_primary(&Info::read(primary).await?);
    if let Some(shard) = plane.map().shard(id) {
        let deadline = Instant::now() + SILENCE;
        let _ = Followers::default().reach(&plane.backends, shard, &position, deadline).await;
    }
    Ok(())
}

fn unwell(heir: &Endpoint, error: &Error) -> Problem {
    Problem::conflict(format!("{heir}: {error}; try again, or choose another replica"))
}

//! Has every Sentinel watch exactly the shards of the map, with the present settings.

use futures_util::future::join_all;
use slotwise_resp::{Error, command, encode};
use slotwise_topology::{Endpoint, Map, SentinelWatch, Shard};

use super::{
    Answers,
    line::{Watched, ask},
};
use crate::{
    Problem,
    plane::Plane,
    replicas::{MAX_REPLICAS, is_same_server, resolve},
};

/// A failed election is tried again after twice this, so Sentinel's three minutes are too long.
const LEAST_FAILOVER_TIMEOUT_MS: u32 = 3000;

fn prefix(map: &Map) -> String {
    format!("slotwise-{}-", map.cluster)
}

pub fn is_ours(map: &Map, name: &str) -> bool {
    name.starts_with(&prefix(map))
}

pub async fn reconcile(plane: &Plane, answers: &Answers) -> Result<(), Problem> {
    if plane.map().sentinels != plane.config.sentinels {
        return replace_sentinels(plane, answers).await;
    }
    let map = plane.map();
    if answers.len() > map.sentinels.len() / 2 {
        for shard in &map.shards {
            name(plane, shard, answers).await?;
        }
    }
    let updates: Vec<_> =
        answers.iter().map(|(sentinel, watched)| update(plane, sentinel, watched)).collect();
    join_all(updates).await.into_iter().collect::<Result<(), _>>()?;
    match map.sentinels.iter().find(|sentinel| !plane.sentinels.answers(sentinel)) {
        Some(silent) => Err(Problem::unavailable(format!("{silent} does not answer"))),
        None => Ok(()),
    }
}

/// The flags of this start name other Sentinels than the last did.
async fn replace_sentinels(plane: &Plane, answers: &Answers) -> Result<(), Problem> {
    let (map, wanted) = (plane.map(), &plane.config.sentinels);
    for (sentinel, watched) in answers {
        for Watched { name, .. } in watched {
            if is_ours(&map, name) && !wanted.iter().any(|kept| kept.address == sentinel.address) {
                let _ = ask(plane, sentinel, &command!["SENTINEL", "REMOVE", name]).await;
            }
        }
    }
    let mut draft = plane.cluster.edit().await;
    draft.map.sentinels = wanted.clone();
    if wanted.is_empty() {
        draft.map.shards.iter_mut().for_each(|shard| shard.sentinel = None);
    }
    draft.commit().await?;
    let names: Vec<_> = wanted.iter().map(Endpoint::to_string).collect();
    let text = match names.is_empty() {
        true => "no --sentinel was given, so shards no longer fail over by themselves".into(),
        false => format!("the Sentinels are now {}", names.join(", ")),
    };
    plane.events.record("sentinels_changed", text);
    Ok(())
}

/// Gives a shard a name if it has none, or if the Sentinels have lost their count of its failovers.
async fn name(plane: &Plane, shard: &Shard, answers: &Answers) -> Result<(), Problem> {
    let map = plane.map();
    let watched: Vec<&Watched> = answers.iter().flat_map(|(_, watched)| watched).collect();
    let holds = |watch: &SentinelWatch| {
        watched.iter().any(|w| w.name == watch.name)
            || (watch.config_epoch == 0 && is_ours(&map, &watch.name))
    };
    if shard.sentinel.as_ref().is_some_and(holds) {
        return Ok(());
    }
    let mut watch = SentinelWatch {
        name: format!("{}{}-{}", prefix(&map), shard.id, map.epoch),
        config_epoch: 0,
    };
    // Two registrations of one primary would each promote a replica, so an earlier one is kept.
    for other in watched {
        if !other.name.starts_with("slotwise-")
            && is_same_server(&other.address, &shard.primary.address).await
        {
            watch = SentinelWatch { name: other.name.clone(), config_epoch: other.config_epoch };
        }
    }
    let mut draft = plane.cluster.edit().await;
    if let Some(now) = draft.map.shard_mut(&shard.id).filter(|now| now.primary == shard.primary) {
        now.sentinel = Some(watch);
    }
    draft.commit().await.map(drop)
}

async fn update(plane: &Plane, sentinel: &Endpoint, watched: &[Watched]) -> Result<(), Problem> {
    let state = plane.cluster.state();
    let (map, down_after_ms) = (&state.map, state.settings.down_after_ms);
    let quorum = map.sentinels.len() / 2 + 1;
    let named = map.shards.iter().filter_map(|shard| Some((shard, &shard.sentinel.as_ref()?.name)));
    let named: Vec<_> = named.filter(|(_, name)| is_ours(map, name)).collect();
    let mut orders = Vec::new();
    for Watched { name, .. } in watched {
        if is_ours(map, name) && !named.iter().any(|(_, wanted)| *wanted == name) {
            orders.push(command!["SENTINEL", "REMOVE", name]);
        }
    }
    for (shard, name) in named {
        let known = watched.iter().find(|watched| watched.name == *name);
        if known.is_some_and(|known| (known.down_after_ms, known.quorum) == (down_after_ms, quorum))
        {
            continue;
        }
        if known.is_none() {
            // A Sentinel learns of the replicas from the primary, and takes no host names.
            let well = plane
                .backends
                .status(&shard.primary.address)
                .is_some_and(|s| s.is_up() && s.info.is_primary());
            let found = if well { resolve(&shard.primary.address).await } else { Vec::new() };
            let Some(at) = found.iter().min_by_key(|at| at.is_ipv6()) else { continue };
            let (ip, port) = (at.ip().to_string(), at.port().to_string());
            orders.push(command!["SENTINEL", "MONITOR", name, ip, port, quorum.to_string()]);
        }
        orders.push(settings(name, &shard.primary, down_after_ms, quorum));
    }
    let mut outcome = Ok(());
    for order in orders {
        match ask(plane, sentinel, &order).await {
            Ok(_) => {}
            // The reply may quote an argument, and one of those is a password.
            Err(Error::Refused(text)) => {
                let cause = text.split('\'').next().unwrap_or_default();
                outcome = Err(Problem::conflict(format!("{sentinel} answered: {cause:.200}")));
            }
            Err(error) => return Err(Problem::unavailable(format!("{sentinel}: {error}"))),
        }
    }
    outcome
}

fn settings(name: &str, primary: &Endpoint, down_after_ms: u32, quorum: usize) -> Vec<u8> {
    let mut words: Vec<String> = ["SENTINEL", "SET", name].map(String::from).into();
    let mut set = |option: &str, value: String| words.extend([option.into(), value]);
    if let Some(user) = &primary.username {
        set("auth-user", user.clone());
    }
    if let Some(password) = &primary.password {
        set("auth-pass", password.expose().into());
    }
    set("quorum", quorum.to_string());
    set("failover-timeout", down_after_ms.max(LEAST_FAILOVER_TIMEOUT_MS).to_string());
    // All at once, since writes may need several replicas for their quorum.
    set("parallel-syncs", MAX_REPLICAS.to_string());
    set("down-after-milliseconds", down_after_ms.to_string());
    let mut out = Vec::new();
    encode::command(&mut out, &words);
    out
}

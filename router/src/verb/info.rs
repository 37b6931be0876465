//! `INFO`: the shards' figures as one server's, with the router's own where it is the server.

use std::fmt::Write;

use slotwise_resp::{Args, encode};

use super::encoded;
use crate::{
    frontend::Caller,
    hub::lock,
    route::{Plan, Stop, plan},
    scripts::sha_of,
    worker::Worker,
};

type Fields = Vec<(String, String)>;
/// Each name, with its value on every shard.
type Values<'a> = Vec<(&'a str, Vec<&'a str>)>;

/// Sections whose numbers add up over the shards. The others are the first shard's.
const SUMMED: [&str; 6] = ["Memory", "Stats", "CPU", "Keyspace", "Commandstats", "Errorstats"];
/// Parts of the names of numbers that are averaged instead.
const AVERAGED: [&str; 7] =
    ["ratio", "perc", "per_call", "avg_", "latest_", "total_system", "_max"];

pub fn plan(_: &Worker, caller: Caller, args: Args<'_>, shards: Vec<usize>) -> Result<Plan, Stop> {
    let own_section = args.len() == 1
        || (1..args.len()).any(|at| {
            ["slotwise", "default", "all", "everything"].iter().any(|name| args.is(at, name))
        });
    let plan = Plan::new(plan::to_each(&shards, args), move |worker, replies| {
        let texts: Vec<&str> = replies.iter().filter_map(|reply| reply.text()).collect();
        if texts.is_empty() {
            return Ok(replies[0].0.to_vec());
        }
        let (own, mut sections) = (own_fields(worker, caller), merge(&texts));
        for (_, fields) in &mut sections {
            fields.retain(|(name, _)| !is_private(name));
            for (name, value) in fields {
                own.iter()
                    .filter(|(own, _)| own == name)
                    .for_each(|(_, own)| value.clone_from(own));
            }
        }
        sections.extend(own_section.then(|| ("Slotwise".into(), router_section(worker))));
        Ok(encoded(|out| encode::text(out, caller.lane.protocol, &render(&sections))))
    });
    Ok(plan.tolerant())
}

/// Fields that describe one backend's process or its replicas.
fn is_private(name: &str) -> bool {
    let numbered =
        |prefix| name.strip_prefix(prefix).is_some_and(|rest: &str| rest.parse::<u32>().is_ok());
    matches!(name, "executable" | "config_file") || numbered("slave") || numbered("listener")
}

fn own_fields(worker: &Worker, caller: Caller) -> Vec<(&'static str, String)> {
    let (hub, mode) = (&worker.hub, if caller.port.is_some() { "cluster" } else { "standalone" });
    let port = caller
        .port
        .and_then(|shard| worker.view.map.shards.get(shard))
        .map(|shard| hub.config.cluster_listen.port().saturating_add(shard.port_offset));
    let (uptime, totals) = (hub.started.elapsed().as_secs(), lock(&hub.totals));
    vec![
        ("redis_mode", mode.into()),
        ("server_mode", mode.into()),
        ("process_id", std::process::id().to_string()),
        ("run_id", String::from_utf8_lossy(&sha_of(hub.id.as_str().as_bytes())).into_owned()),
        ("tcp_port", port.unwrap_or(hub.config.listen.port()).to_string()),
        ("uptime_in_seconds", uptime.to_string()),
        ("uptime_in_days", (uptime / 86_400).to_string()),
        ("connected_clients", hub.connections().to_string()),
        (
            "blocked_clients",
            hub.workers
                .iter()
                .map(|worker| worker.blocked.load(std::sync::atomic::Ordering::Relaxed))
                .sum::<usize>()
                .to_string(),
        ),
        ("tracking_clients", "0".into()),
        ("maxclients", hub.config.limits.connections.to_string()),
        ("rejected_connections", totals.rejected_connections.to_string()),
        ("connected_slaves", "0".into()),
        ("cluster_enabled", u8::from(caller.port.is_some()).to_string()),
    ]
}

fn router_section(worker: &mut Worker) -> Fields {
    worker.publish_tally();
    let (map, counts) = (&worker.view.map, lock(&worker.hub.totals).counts);
    let down =
        worker.shards.iter().filter(|shard| worker.backends[shard.primary].is_down()).count();
    let fields = [
        ("slotwise_version", env!("CARGO_PKG_VERSION").to_owned()),
        ("slotwise_router_id", worker.hub.id.to_string()),
        ("slotwise_epoch", map.epoch.to_string()),
        ("slotwise_shards", map.shards.len().to_string()),
        ("slotwise_shards_down", down.to_string()),
        ("slotwise_slots_held", worker.view.held.len().to_string()),
        ("slotwise_workers", worker.hub.workers.len().to_string()),
        ("slotwise_requests", counts.requests.to_string()),
        ("slotwise_held_requests", counts.held_requests.to_string()),
        ("slotwise_cross_shard_transactions", counts.cross_shard_transactions.to_string()),
        ("slotwise_hot_key_copy_hits", counts.copy_hits.to_string()),
    ];
    fields.into_iter().map(|(name, value)| (name.into(), value)).collect()
}

fn merge(texts: &[&str]) -> Vec<(String, Fields)> {
    let mut sections: Vec<(&str, Values<'_>)> = Vec::new();
    for text in texts {
        let mut section = None;
        for line in text.lines() {
            if let Some(title) = line.strip_prefix("# ") {
                section = Some(place_of(&mut sections, title));
            } else if let (Some((name, value)), Some(section)) = (line.split_once(':'), section) {
                let fields = &mut sections[section].1;
                let at = place_of(fields, name);
                fields[at].1.push(value);
            }
        }
    }
    let merged = |(title, fields): &(&str, Values<'_>)| {
        let value = |name: &str, values: &[&str]| match fields
            .iter()
            .find(|(other, _)| Some(*other) == name.strip_suffix("_human"))
        {
            _ if !SUMMED.contains(title) => values[0].to_owned(),
            Some((name, bytes)) => human(combine(name, bytes).parse().unwrap_or(0.0)),
            None => combine(name, values),
        };
        (
            (*title).to_owned(),
            fields.iter().map(|(name, values)| ((*name).to_owned(), value(name, values))).collect(),
        )
    };
    sections.iter().map(merged).collect()
}

fn place_of<'a, T: Default>(list: &mut Vec<(&'a str, T)>, name: &'a str) -> usize {
    list.iter().position(|(known, _)| *known == name).unwrap_or_else(|| {
        list.push((name, T::default()));
        list.len() - 1
    })
}

/// Adds up numbers, also those inside a value such as `keys=1,expires=0`.
fn combine(name: &str, values: &[&str]) -> String {
    if values[0].contains('=') {
        let mut parts = Values::new();
        for (part, value) in
            values.iter().flat_map(|value| value.split(',')).filter_map(|part| part.split_once('='))
        {
            let at = place_of(&mut parts, part);
            parts[at].1.push(value);
        }
        return parts
            .iter()
            .map(|(part, values)| format!("{part}={}", combine(part, values)))
            .collect::<Vec<_>>()
            .join(",");
    }
    let Ok(numbers) = values.iter().map(|value| value.parse()).collect::<Result<Vec<f64>, _>>()
    else {
        return values[0].into();
    };
    let decimals = values[0].split_once('.').map_or(0, |(_, fraction)| fraction.len());
    let divisor = if AVERAGED.iter().any(|part| name.contains(part)) { numbers.len() } else { 1 };
    format!("{:.decimals$}", numbers.iter().sum::<f64>() / divisor as f64)
}

fn human(bytes: f64) -> String {
    let units = [("T", 40), ("G", 30), ("M", 20), ("K", 10)]
        .map(|(unit, bits)| (unit, (1u64 << bits) as f64));
    units
        .iter()
        .find(|(_, size)| bytes >= *size)
        .map_or(format!("{bytes}B"), |(unit, size)| format!("{:.2}{unit}", bytes / size))
}

fn render(sections: &[(String, Fields)]) -> String {
    let section = |(title, fields): &(String, Fields)| {
        fields.iter().fold(format!("# {title}\r\n"), |mut text, (name, value)| {
            let _ = write!(text, "{name}:{value}\r\n");
            text
        })
    };
    sections.iter().map(section).collect::<Vec<_>>().join("\r\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_add_up_and_ratios_do_not() {
        let shard = |bytes: u32, ratio: &str, keys: &str| {
            format!(
                "# Server\r\nhz:10\r\n\r\n# Memory\r\nused_memory:{bytes}\r\nused_memory_human:?\r\nfrag_ratio:{ratio}\r\npolicy:lru\r\n\r\n# Keyspace\r\n{keys}"
            )
        };
        let (a, b) = (
            shard(1024, "1.00", "db0:keys=1,avg_ttl=10\r\n"),
            shard(2048, "2.00", "db0:keys=2,avg_ttl=30\r\ndb1:keys=5\r\n"),
        );
        let wanted =
            shard(3072, "1.50", "db0:keys=3,avg_ttl=20\r\ndb1:keys=5\r\n").replace('?', "3.00K");
        assert_eq!(render(&merge(&[&a, &b])), wanted);
    }
}

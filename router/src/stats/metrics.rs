//! The router's totals as Prometheus metrics.

use std::{fmt, sync::Arc};

use prometheus_client::{
    collector::Collector,
    encoding::{DescriptorEncoder, NoLabelSet, text::encode},
    metrics::MetricType,
    registry::Registry,
};
use slotwise_topology::link::LATENCY_BOUNDS_US;

use super::Replies;
use crate::hub::{Hub, lock};

struct Source(Arc<Hub>);

type Figure = fn(&Replies) -> u64;

pub fn render(hub: &Arc<Hub>) -> String {
    let mut registry = Registry::with_prefix("slotwise_router");
    registry.register_collector(Box::new(Source(hub.clone())));
    let mut text = String::new();
    // Writing to a string cannot fail.
    let _ = encode(&mut text, &registry);
    text
}

impl fmt::Debug for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("router metrics")
    }
}

impl Collector for Source {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        let view = self.0.current_view();
        let mut totals = lock(&self.0.totals);
        totals.commands.retain(|(shard, _), _| {
            shard.as_ref().is_none_or(|shard| view.map.shard(shard).is_some())
        });
        let (counts, commands) = (totals.counts, totals.commands.clone());
        let counters = [
            ("holds", "Hand-overs for which requests were held", counts.holds),
            ("held_requests", "Requests that waited for a hand-over", counts.held_requests),
            (
                "cross_shard_transactions",
                "Transactions that ran on more than one shard",
                counts.cross_shard_transactions,
            ),
            ("hot_key_copy_hits", "Reads answered from hot-key copies", counts.copy_hits),
            ("failed_logins", "Logins with a wrong user name or password", counts.failed_logins),
            (
                "accepted_connections",
                "Clients accepted",
                self.0.next_client_id.load(std::sync::atomic::Ordering::Relaxed) - 1,
            ),
            (
                "rejected_connections",
                "Clients refused at the connection limit",
                totals.rejected_connections,
            ),
            (
                "accept_errors",
                "Failures to accept a client, as when file descriptors run out",
                totals.accept_errors,
            ),
            (
                "slow_clients",
                "Clients disconnected for leaving too much unread",
                totals.slow_clients,
            ),
        ];
        drop(totals);
        for (name, help, value) in counters {
            encoder
                .encode_descriptor(name, help, None, MetricType::Counter)?
                .encode_counter::<NoLabelSet, _, u64>(&value, None)?;
        }
        let gauges = [
            ("connections", "Connected clients", self.0.connections() as i64),
            ("epoch", "The epoch of the map in use", view.map.epoch.0 as i64),
            (
                "held_slots",
                "Slots whose requests are waiting for a hand-over",
                view.held.len() as i64,
            ),
        ];
        for (name, help, value) in gauges {
            encoder.encode_descriptor(name, help, None, MetricType::Gauge)?.encode_gauge(&value)?;
        }
        let mut redirects = encoder.encode_descriptor(
            "redirects",
            "Redirects sent on the cluster ports",
            None,
            MetricType::Counter,
        )?;
        for (kind, value) in [("moved", counts.moved), ("ask", counts.asked)] {
            redirects
                .encode_family(&[("kind", kind)])?
                .encode_counter::<NoLabelSet, _, u64>(&value, None)?;
        }
        // A backend chooses the names of the commands that we learn from it.
        let plain =
            |name: &str| name.replace(|c: char| !c.is_ascii_graphic() || "\"\\".contains(c), "_");
        let series: Vec<_> = commands
            .iter()
            .map(|((shard, command), replies)| {
                (
                    [
                        ("command", plain(command)),
                        ("shard", shard.as_ref().map_or("-".into(), ToString::to_string)),
                    ],
                    replies,
                )
            })
            .collect();
        encode_commands(&mut encoder, &series)
    }
}

fn encode_commands(
    encoder: &mut DescriptorEncoder<'_>,
    series: &[([(&str, String); 2], &Replies)],
) -> fmt::Result {
    let total = |replies: &Replies| replies.buckets.iter().sum::<u64>();
    let counters: [(_, _, Figure); 2] = [
        ("requests", "Requests answered", total),
        ("errors", "Requests answered with an error", |replies| replies.errors),
    ];
    for (name, help, value) in counters {
        let mut family = encoder.encode_descriptor(name, help, None, MetricType::Counter)?;
        for (labels, replies) in series {
            family
                .encode_family(labels)?
                .encode_counter::<NoLabelSet, _, u64>(&value(replies), None)?;
        }
    }
    let help = "Time from sending a request to having its reply";
    let mut family =
        encoder.encode_descriptor("request_duration_seconds", help, None, MetricType::Histogram)?;
    for (labels, replies) in series {
        let bounds =
            LATENCY_BOUNDS_US.iter().map(|&bound| f64::from(bound) / 1e6).chain([f64::MAX]);
        let buckets: Vec<(f64, u64)> = bounds.zip(replies.buckets).collect();
        family.encode_family(labels)?.encode_histogram::<NoLabelSet>(
            replies.latency_sum_us as f64 / 1e6,
            total(replies),
            &buckets,
            None,
        )?;
    }
    Ok(())
}

//! What the cluster ports say of the cluster: one primary node for each shard, on this router.

use slotwise_resp::{Args, Protocol, encode};
use slotwise_topology::{SLOT_COUNT, Slot, SlotRange, SlotSet};

use super::{EMPTY_ARRAY, array_of, bulk, encoded, integer, map_of};
use crate::{route::Stop, scripts::sha_of, worker::Worker};

const NOT_A_CLUSTER: &str = "ERR This instance has cluster support disabled";
const HELP: &[u8] =
    b"+CLUSTER <subcommand>: INFO, KEYSLOT <key>, MYID, NODES, SHARDS, SLOTS. Slotwise's API \
     changes the topology.\r\n";

struct Node {
    id: String,
    host: String,
    port: u16,
    /// As published.
    ranges: Vec<SlotRange>,
}

pub fn asking(worker: &mut Worker, c: usize, _: Args<'_>) -> Result<Vec<u8>, Stop> {
    let session = &mut worker.clients[c].session;
    session.caller.port.ok_or(NOT_A_CLUSTER)?;
    session.asking = true;
    Ok(encode::OK.to_vec())
}

pub fn describe(worker: &mut Worker, c: usize, args: Args<'_>) -> Result<Vec<u8>, Stop> {
    let session = &worker.clients[c].session;
    let (own, protocol) = (session.caller.port.ok_or(NOT_A_CLUSTER)?, session.protocol());
    let text = |text: String| encoded(|out| encode::text(out, protocol, &text));
    Ok(match args.keyword(1).as_slice() {
        b"keyslot" => integer(Slot::of(args.get(2)).index()),
        b"myid" | b"myshardid" => bulk(node_id(worker, own)),
        b"slots" => slots(&nodes(worker, c), protocol),
        b"shards" => array_of(
            nodes(worker, c)
                .iter()
                .map(|node| shard(node, protocol, worker.hub.config.client_tls.is_some())),
        ),
        b"nodes" => text(
            nodes(worker, c)
                .iter()
                .enumerate()
                .map(|(at, node)| node_line(node, at, at == own))
                .collect(),
        ),
        b"info" => text(info(worker, &nodes(worker, c), own)),
        b"help" => array_of([HELP]),
        _ => EMPTY_ARRAY.to_vec(),
    })
}

/// The same on every router, and for as long as the shard exists.
fn node_id(worker: &Worker, shard: usize) -> String {
    let map = &worker.view.map;
    String::from_utf8_lossy(&sha_of(format!("{}/{}", map.cluster, map.shards[shard].id).as_bytes()))
        .into_owned()
}

fn nodes(worker: &Worker, c: usize) -> Vec<Node> {
    let view = &worker.view;
    let mut published = vec![SlotSet::new(); view.map.shards.len()];
    for slot in Slot::all() {
        if let Some(slots) = published.get_mut(view.published_owner(slot)) {
            slots.insert(slot);
        }
    }
    let node = |(at, slots): (usize, &SlotSet)| {
        let (host, port) = worker.node_address(c, &view.map.shards[at]);
        Node { id: node_id(worker, at), host, port, ranges: slots.ranges() }
    };
    published.iter().enumerate().map(node).collect()
}

fn slots(nodes: &[Node], protocol: Protocol) -> Vec<u8> {
    let mut ranges: Vec<(SlotRange, &Node)> =
        nodes.iter().flat_map(|node| node.ranges.iter().map(move |range| (*range, node))).collect();
    ranges.sort_by_key(|(range, _)| *range);
    array_of(ranges.into_iter().map(|(range, node)| {
        let address =
            array_of([bulk(&node.host), integer(node.port), bulk(&node.id), map_of(protocol, &[])]);
        array_of([integer(range.first().index()), integer(range.last().index()), address])
    }))
}

fn shard(node: &Node, protocol: Protocol, tls: bool) -> Vec<u8> {
    let ends = node
        .ranges
        .iter()
        .flat_map(|range| [range.first(), range.last()])
        .map(|slot| integer(slot.index()));
    let fields = [
        ("id", bulk(&node.id)),
        (if tls { "tls-port" } else { "port" }, integer(node.port)),
        ("ip", bulk(&node.host)),
        ("endpoint", bulk(&node.host)),
        ("role", bulk("master")),
        ("replication-offset", integer(0)),
        ("health", bulk("online")),
    ];
    map_of(protocol, &[("slots", array_of(ends)), ("nodes", array_of([map_of(protocol, &fields)]))])
}

fn node_line(node: &Node, at: usize, own: bool) -> String {
    let Node { id, host, port, ranges } = node;
    let (flags, ranges) = (
        if own { "myself,master" } else { "master" },
        ranges.iter().map(|range| format!(" {range}")).collect::<String>(),
    );
    format!("{id} {host}:{port}@{port} {flags} - 0 0 {} connected{ranges}\n", at + 1)
}

fn info(worker: &Worker, nodes: &[Node], own: usize) -> String {
    format!(
        "cluster_state:ok\r\ncluster_slots_assigned:{SLOT_COUNT}\r\ncluster_slots_ok:{SLOT_COUNT}\r\ncluster_slots_pfail:0\r\n\
         cluster_slots_fail:0\r\ncluster_known_nodes:{}\r\ncluster_size:{}\r\ncluster_current_epoch:{}\r\ncluster_my_epoch:{}\r\n",
        nodes.len(),
        nodes.iter().filter(|node| !node.ranges.is_empty()).count(),
        worker.view.map.epoch.0.max(nodes.len() as u64),
        own + 1,
    )
}

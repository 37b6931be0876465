//! The event log, in pages and as a stream.

use std::{
    io::{BufRead, BufReader, Write},
    net::TcpStream,
};

use crate::harness::*;

/// Returns once the stream is open.
fn follow(api: &Api, header: &str) -> impl Iterator<Item = Json> + use<> {
    let mut socket = TcpStream::connect(("127.0.0.1", api.port)).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    write!(socket, "GET /api/v1/events/stream HTTP/1.0\r\nHost: localhost\r\n{header}\r\n")
        .unwrap();
    let mut lines = BufReader::new(socket).lines().map(Result::unwrap);
    assert!(lines.any(|line| line == "content-type: text/event-stream"));
    lines.filter_map(|line| serde_json::from_str(line.strip_prefix("data: ")?).ok())
}

#[test]
fn events_are_paged_streamed_and_kept_over_a_restart() {
    let mut stack = Stack::new();
    let api = stack.admin(1, &[]);
    let about_shards = |event: &Json| event["kind"] == "shard_changed";
    let stream = follow(&api, "");
    for weight in 2..=6 {
        api.patch("/shards/s1", json!({"weight": weight}));
    }
    let streamed: Vec<Json> = stream.filter(about_shards).take(5).collect();
    assert_eq!(streamed[4]["text"], "shard s1 now has weight 6");

    stack.restart(api.port);
    let (mut paged, mut query) = (Vec::new(), String::new());
    loop {
        let page = api.get(&format!("/events?limit=2{query}"));
        paged
            .extend(page["events"].as_array().unwrap().iter().filter(|e| about_shards(e)).cloned());
        let Some(before) = page["next_before"].as_u64() else { break };
        query = format!("&before={before}");
    }
    paged.reverse();
    assert_eq!(paged, streamed);

    let mut resumed = follow(&api, &format!("Last-Event-ID: {}\r\n", streamed[2]["id"]));
    assert_eq!(resumed.find(about_shards).unwrap(), streamed[3]);
}

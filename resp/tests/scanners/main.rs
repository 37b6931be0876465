//! However the bytes are split into reads, the scanners find the same frames.
#![allow(clippy::unwrap_used)]

mod feed;

use feed::{AT_ONCE, commands, replies};
use proptest::{collection::vec, prelude::*, test_runner::RngSeed};
use slotwise_resp::{Frame, ProtocolError, ReplyScanner, encode};

fn reply() -> impl Strategy<Value = Vec<u8>> {
    let fixed = [
        "+OK",
        "+QUEUED",
        "-ERR x",
        ":-12",
        "_",
        ",1.5",
        "#t",
        "(123",
        "$-1",
        "*-1",
        "=5\r\ntxt:a",
    ];
    let leaf = prop_oneof![
        proptest::sample::select(fixed.to_vec())
            .prop_map(|line| format!("{line}\r\n").into_bytes()),
        vec(any::<u8>(), 0..150).prop_map(|bytes| {
            let mut out = Vec::new();
            encode::bulk(&mut out, bytes);
            out
        }),
    ];
    leaf.prop_recursive(4, 40, 6, |inner| {
        (proptest::sample::select(b"*~>%|".to_vec()), vec(inner, 1..7)).prop_map(
            |(kind, mut items)| {
                let count = match kind {
                    b'%' => items.len() / 2,
                    b'|' => (items.len() - 1) / 2,
                    _ => items.len(),
                };
                items.truncate(match kind {
                    b'%' => count * 2,
                    b'|' => count * 2 + 1,
                    _ => count,
                });
                let mut out = Vec::new();
                encode::header(&mut out, kind, count);
                [out, items.concat()].concat()
            },
        )
    })
}

fn noise() -> impl Strategy<Value = Vec<u8>> {
    let pieces = [
        "*",
        "$",
        "%",
        "+",
        "\r\n",
        "\r",
        "\n",
        "0",
        "1",
        "2",
        "-",
        "a",
        " ",
        "\"",
        "'",
        "\\",
        "*1\r\n",
        "$1\r\n",
        "9223372036854775807",
    ];
    vec(proptest::sample::select(pieces.to_vec()), 0..30)
        .prop_map(|pieces| pieces.concat().into_bytes())
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn commands_survive_any_split(sent in vec(vec(vec(any::<u8>(), 0..120), 0..12), 0..4), steps in vec(1..40usize, 1..5)) {
        let mut input = Vec::new();
        sent.iter().for_each(|command| encode::command(&mut input, command));
        prop_assert_eq!(commands(&input, &steps), (sent, None));
    }

    #[test]
    fn replies_survive_any_split(sent in vec(reply(), 0..5), steps in vec(1..40usize, 1..5)) {
        prop_assert_eq!(replies(&sent.concat(), &steps), (sent, None));
    }

    #[test]
    fn noise_reads_the_same_in_any_split(input in noise(), steps in vec(1..9usize, 1..5)) {
        prop_assert_eq!(commands(&input, &steps), commands(&input, AT_ONCE));
        prop_assert_eq!(replies(&input, &steps), replies(&input, AT_ONCE));
    }
}

#[test]
fn malformed_commands_get_redis_errors() {
    for (input, error) in [
        ("*x\r\n", ProtocolError::BadCount),
        ("*01\r\n", ProtocolError::BadCount),
        ("*101\r\n", ProtocolError::TooManyArguments(100)),
        ("*1\r\n:1\r\n", ProtocolError::NotBulk(b':')),
        ("*1\r\n$-1\r\n", ProtocolError::BadLength),
        ("*1\r\n$1001\r\n", ProtocolError::ValueTooLong(1000)),
        ("*1\r\n$1\r\nabc", ProtocolError::BadTerminator),
        ("get \"a\n", ProtocolError::UnbalancedQuotes),
        ("get \"a\"b\n", ProtocolError::UnbalancedQuotes),
        (&"a".repeat(60), ProtocolError::InlineTooLong),
    ] {
        assert_eq!(commands(input.as_bytes(), &[1]), (vec![], Some(error)), "{input:?}");
    }
}

#[test]
fn inline_commands_are_unquoted() {
    let (found, error) = commands(b"\r\nset  \"a \\x41\\n\" 'it\\'s' \"\"\r\n", &[3]);
    let words = [&b"set"[..], b"a A\n", b"it's", b""].map(<[u8]>::to_vec).to_vec();
    assert_eq!((found, error), (vec![vec![], words], None));
}

#[test]
fn a_million_nested_arrays_need_no_stack() {
    let input = "*1\r\n".repeat(1_000_000) + ":1\r\n";
    assert_eq!(ReplyScanner::default().scan(input.as_bytes()), Ok(Some(input.len())));
}

#[test]
fn a_frame_reads_maps_of_both_protocols() {
    for input in
        ["%2\r\n+a\r\n:1\r\n$1\r\nb\r\n=5\r\ntxt:x\r\n", "*4\r\n+a\r\n:1\r\n$1\r\nb\r\n$1\r\nx\r\n"]
    {
        let frame = Frame(input.as_bytes());
        assert_eq!(frame.field("a").and_then(Frame::integer), Some(1));
        assert_eq!(frame.field("b").and_then(Frame::text), Some("x"));
    }
}

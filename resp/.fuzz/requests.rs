//! The first byte is the size of the reads; the rest is what a client sends.
#![no_main]

#[path = "../tests/scanners/feed.rs"]
#[expect(dead_code, clippy::unwrap_used)]
mod feed;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    if let [step, input @ ..] = data {
        let whole = feed::commands(input, feed::AT_ONCE);
        assert_eq!(feed::commands(input, &[usize::from(*step) + 1]), whole);
    }
});

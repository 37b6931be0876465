//! The first byte is the size of the reads; the rest is what a backend sends.
#![no_main]

#[path = "../tests/scanners/feed.rs"]
#[expect(dead_code, clippy::unwrap_used)]
mod feed;

use slotwise_resp::Frame;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    if let [step, input @ ..] = data {
        let whole = feed::replies(input, feed::AT_ONCE);
        assert_eq!(feed::replies(input, &[usize::from(*step) + 1]), whole);
        for frame in whole.0.iter().map(|reply| Frame(reply)) {
            std::hint::black_box((frame.error(), frame.integer(), frame.field("a")));
            let inside: usize = frame.elements().map(|element| element.0.len()).sum();
            assert_eq!(inside, frame.body().len());
        }
    }
});

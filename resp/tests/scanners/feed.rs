//! Feeds bytes to a scanner in reads of the given sizes, as a connection would.

use slotwise_resp::{
    Args, BadReply, ProtocolError, ReplyScanner, RequestLimits, RequestScanner, Scanned, encode,
    inline,
};

/// Steps that give everything in one read.
pub const AT_ONCE: &[usize] = &[usize::MAX / 2];

type Command = Vec<Vec<u8>>;

/// The lengths that the input has after each read.
fn reads(total: usize, steps: &[usize]) -> impl Iterator<Item = usize> {
    let ends = steps.iter().cycle().scan(0, |end, step| {
        *end += step;
        Some(*end)
    });
    ends.take_while(move |end| *end < total).chain([total])
}

pub fn commands(input: &[u8], steps: &[usize]) -> (Vec<Command>, Option<ProtocolError>) {
    let limits = RequestLimits { arguments: 100, value_bytes: 1000, inline_bytes: 60 };
    let (mut scanner, mut spans, mut found, mut start) =
        (RequestScanner::default(), vec![], vec![], 0);
    for end in reads(input.len(), steps) {
        loop {
            let rest = &input[start..end];
            let mut array = Vec::new();
            start += match scanner.scan(rest, &limits, &mut spans) {
                Ok(Scanned::Incomplete(needed)) => {
                    assert!(needed > rest.len());
                    break;
                }
                Ok(Scanned::Array(length)) => {
                    array.extend_from_slice(&rest[..length]);
                    length
                }
                Ok(Scanned::Inline(length)) => {
                    match inline::to_array(&rest[..length], &mut array) {
                        Ok(()) => {
                            scanner.scan(&array, &limits, &mut spans).unwrap();
                            length
                        }
                        Err(error) => return (found, Some(error)),
                    }
                }
                Err(error) => return (found, Some(error)),
            };
            let command: Command = Args::new(&array, &spans).from(0).map(<[u8]>::to_vec).collect();
            // What is forwarded has one reading only, since it is the one way to write the command.
            let mut canonical = Vec::new();
            encode::command(&mut canonical, &command);
            assert!(command.is_empty() || canonical == array);
            found.push(command);
        }
    }
    (found, None)
}

pub fn replies(input: &[u8], steps: &[usize]) -> (Vec<Vec<u8>>, Option<BadReply>) {
    let (mut scanner, mut found, mut start) = (ReplyScanner::default(), vec![], 0);
    for end in reads(input.len(), steps) {
        loop {
            match scanner.scan(&input[start..end]) {
                Ok(Some(length)) => {
                    found.push(input[start..start + length].to_vec());
                    start += length;
                }
                Ok(None) => break,
                Err(error) => return (found, Some(error)),
            }
        }
    }
    (found, None)
}

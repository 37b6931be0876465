//! Takes the backends' record out of a `FUNCTION DUMP` payload.
//!
//! The payload is a run of libraries, each an opcode and an RDB string of its code, followed by two
//! bytes of version and a CRC-64.

use slotwise_topology::Record;

const LIBRARY_OPCODE: u8 = 245;
const COMPRESSED: u8 = 0xC3;
/// Enough of a library's code to hold its first line.
const HEAD_BYTES: usize = 256;
static CHECKSUM: crc::Crc<u64> = crc::Crc::<u64>::new(&crc::CRC_64_REDIS);

/// Whether the first line of this code names the record's library.
pub fn is_record(code: &[u8]) -> bool {
    let first_line = code.split(|&byte| byte == b'\n').next().unwrap_or_default();
    let mut names = first_line
        .split(u8::is_ascii_whitespace)
        .filter_map(|word| word.rsplit(|&byte| byte == b'=').next());
    names.any(|name| {
        name.iter()
            .filter(|byte| !b"\"'".contains(byte))
            .map(u8::to_ascii_lowercase)
            .eq(Record::LIBRARY.bytes())
    })
}

/// `None` if the payload is damaged.
pub fn without_record(payload: &[u8]) -> Option<Vec<u8>> {
    let (checked, checksum) = payload.split_last_chunk::<8>()?;
    let (mut rest, version) = checked
        .split_last_chunk::<2>()
        .filter(|_| CHECKSUM.checksum(checked) == u64::from_le_bytes(*checksum))?;
    let mut kept = Vec::new();
    while let Some((&LIBRARY_OPCODE, mut after)) = rest.split_first() {
        let head = read_string(&mut after)?;
        if !is_record(&head) {
            kept.extend_from_slice(&rest[..rest.len() - after.len()]);
        }
        rest = after;
    }
    kept.extend_from_slice(version);
    kept.extend(CHECKSUM.checksum(&kept).to_le_bytes());
    rest.is_empty().then_some(kept)
}

/// Steps over an RDB string, and returns its start.
fn read_string(input: &mut &[u8]) -> Option<Vec<u8>> {
    let compressed = input.strip_prefix(&[COMPRESSED]).map(|rest| *input = rest).is_some();
    let length = read_length(input)?;
    if compressed {
        read_length(input)?;
        return inflate_head(input.split_off(..length)?);
    }
    Some(input.split_off(..length)?.iter().take(HEAD_BYTES).copied().collect())
}

fn read_length(input: &mut &[u8]) -> Option<usize> {
    let first = *input.split_off_first()?;
    let (high, more) = match first {
        0x00..0x40 => (first, 0),
        0x40..0x80 => (first & 0x3F, 1),
        0x80 => (0, 4),
        _ => return None,
    };
    Some(
        input
            .split_off(..more)?
            .iter()
            .fold(high.into(), |length: usize, byte| length << 8 | usize::from(*byte)),
    )
}

/// The first bytes of an LZF stream: runs of literals, and references back into the output.
fn inflate_head(mut input: &[u8]) -> Option<Vec<u8>> {
    let mut out = Vec::new();
    while let Some(control) = input
        .split_off_first()
        .filter(|_| out.len() < HEAD_BYTES)
        .map(|&control| usize::from(control))
    {
        let length = match control >> 5 {
            0 => {
                out.extend_from_slice(input.split_off(..control + 1)?);
                continue;
            }
            7 => 9 + usize::from(*input.split_off_first()?),
            short => short + 2,
        };
        let from = out
            .len()
            .checked_sub(((control & 0x1F) << 8 | usize::from(*input.split_off_first()?)) + 1)?;
        (from..from + length).for_each(|at| out.push(out[at]));
    }
    Some(out)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sealed(body: &[u8]) -> Vec<u8> {
        let checked = [body, &[10, 0]].concat();
        [&checked[..], &CHECKSUM.checksum(&checked).to_le_bytes()].concat()
    }

    #[test]
    fn only_the_record_is_taken_out() {
        let library = |code: &str| [&[LIBRARY_OPCODE, code.len() as u8], code.as_bytes()].concat();
        let (ours, theirs) =
            (library("#!lua name=__slotwise\nx"), library("#!lua name=app\n__slotwise"));
        assert_eq!(without_record(&sealed(&[&ours[..], &theirs].concat())), Some(sealed(&theirs)));
    }

    #[test]
    fn noise_with_a_good_checksum_is_refused_or_kept_whole() {
        for seed in 0..5000 {
            let mut dice = fastrand::Rng::with_seed(seed);
            let mut body = vec![LIBRARY_OPCODE, COMPRESSED, 6, 9];
            body.extend(
                std::iter::repeat_with(|| dice.u8(..) & dice.u8(..)).take(6 + seed as usize % 2),
            );
            assert!(
                without_record(&sealed(&body)).is_none_or(|kept| kept == sealed(&body)),
                "seed {seed}"
            );
        }
    }
}

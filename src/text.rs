//! Reads text files as people save them: UTF-8 or UTF-16, marked or not, with any line ending.

use std::{fs::File, io::Read, path::Path};

use anyhow::{Context, Result, anyhow, bail};

pub const SETTINGS_BYTES: u64 = 1 << 20;

/// The file's text, with `\n` at the end of its lines. `-` is standard input.
pub fn read(path: &Path, limit_bytes: u64) -> Result<String> {
    decode(path, read_bytes(path, limit_bytes)?)
}

pub fn read_bytes(path: &Path, limit_bytes: u64) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let source: std::io::Result<Box<dyn Read>> = match path.to_str() {
        Some("-") => Ok(Box::new(std::io::stdin())),
        _ => File::open(path).map(|file| Box::new(file) as _),
    };
    source
        .and_then(|source| source.take(limit_bytes + 1).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read {}", path.display()))?;
    if bytes.len() as u64 > limit_bytes {
        bail!("{} is larger than {} MB", path.display(), limit_bytes >> 20);
    }
    Ok(bytes)
}

pub fn decode(path: &Path, bytes: Vec<u8>) -> Result<String> {
    unify(bytes).map_err(|line| {
        anyhow!("{}, line {line}: this is not UTF-8 or UTF-16; save it as UTF-8", path.display())
    })
}

/// The line on which the byte at `offset` stands.
pub fn line_at(text: &[u8], offset: usize) -> usize {
    1 + text.iter().take(offset).filter(|&&byte| byte == b'\n').count()
}

/// Fails with the number of the first bad line.
fn unify(bytes: Vec<u8>) -> Result<String, usize> {
    let text = match bytes[..] {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => return Err(1),
        // With no mark, UTF-16 shows in the zero byte of its first, ASCII, character.
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => utf16(&bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => utf16(&bytes, u16::from_be_bytes)?,
        _ => String::from_utf8(bytes)
            .map_err(|bad| line_at(bad.as_bytes(), bad.utf8_error().valid_up_to()))?,
    };
    // Python on Windows ends lines with two CRs, and DOS ends files with Ctrl-Z.
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}');
    Ok(text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n"))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, usize> {
    let (pairs, odd) = bytes.as_chunks();
    let mut text = String::with_capacity(pairs.len());
    for character in char::decode_utf16(pairs.iter().copied().map(unit)) {
        text.push(character.map_err(|_| line_at(text.as_bytes(), text.len()))?);
    }
    if odd.is_empty() { Ok(text) } else { Err(line_at(text.as_bytes(), text.len())) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_common_form_gives_the_same_text() {
        for saved in ["a é\nb\n", "\u{feff}a é\r\nb\r\n", "a é\rb\r"] {
            let little = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big = saved.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [saved.into(), little, big] {
                assert_eq!(unify(bytes).unwrap(), "a é\nb\n");
            }
        }
    }

    #[test]
    fn a_code_page_is_refused_with_its_line() {
        assert_eq!(unify(b"one\ncaf\xe9\n".into()), Err(2));
    }
}

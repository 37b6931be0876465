//! A list of keys in one allocation: two bytes a key beyond its name.

#[derive(Clone, Debug, Default)]
pub struct Names {
    /// For each key its database and length, as varints, and then its name.
    bytes: Vec<u8>,
    count: usize,
}

impl Names {
    /// Returns by how many bytes the allocation grew.
    pub fn push(&mut self, db: u32, name: &[u8]) -> usize {
        let (before, most) = (self.bytes.capacity(), name.len() + 10);
        if before - self.bytes.len() < most {
            // Doubling would leave up to half of the memory limit unused.
            self.bytes.reserve_exact(most + before / 4 + 64);
        }
        for mut number in [db as usize, name.len()] {
            while number >= 0x80 {
                self.bytes.push(number as u8 | 0x80);
                number >>= 7;
            }
            self.bytes.push(number as u8);
        }
        self.bytes.extend_from_slice(name);
        self.count += 1;
        self.bytes.capacity() - before
    }

    pub fn len(&self) -> usize {
        self.count
    }

    pub fn allocated(&self) -> usize {
        self.bytes.capacity()
    }

    pub fn iter(&self) -> impl Iterator<Item = (u32, &[u8])> {
        let mut rest = &self.bytes[..];
        std::iter::from_fn(move || {
            let (db, length) = (varint(&mut rest)?, varint(&mut rest)?);
            Some((db as u32, rest.split_off(..length)?))
        })
    }
}

fn varint(bytes: &mut &[u8]) -> Option<usize> {
    let length = bytes.iter().position(|&byte| byte < 0x80)? + 1;
    let digits = bytes.split_off(..length)?;
    Some(digits.iter().rev().fold(0, |number, &byte| number << 7 | usize::from(byte & 0x7f)))
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*};

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { cases: 64, rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn gives_back_what_was_pushed(keys in vec((0..70_000u32, vec(any::<u8>(), 0..300)), 0..20)) {
            let mut names = Names::default();
            let grown: usize = keys.iter().map(|(db, name)| names.push(*db, name)).sum();
            prop_assert_eq!(grown, names.allocated());
            prop_assert_eq!(names.iter().map(|(db, name)| (db, name.to_vec())).collect::<Vec<_>>(), keys);
        }
    }
}

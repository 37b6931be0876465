//! Proposes which spare server should replicate which shard. No I/O.

use slotwise_topology::{Address, Shard};

/// Where a server runs.
#[derive(Clone, Copy, Debug)]
pub struct Place<'a> {
    pub address: &'a Address,
    pub zone: Option<&'a str>,
}

struct Search<'a> {
    /// For each shard, the copies that it has.
    present: &'a [Vec<Place<'a>>],
    spares: &'a [Place<'a>],
    /// For each spare, the shard that gets it.
    taken_by: Vec<Option<usize>>,
}

impl Place<'_> {
    pub fn of_members(shard: &Shard) -> Vec<Place<'_>> {
        let primary = Place { address: &shard.primary.address, zone: shard.zone.as_deref() };
        let replicas = shard
            .replicas
            .iter()
            .map(|r| Place { address: &r.endpoint.address, zone: r.zone.as_deref() });
        std::iter::once(primary).chain(replicas).collect()
    }

    fn fails_with(self, other: Self) -> bool {
        self.address.host == other.address.host || (self.zone.is_some() && self.zone == other.zone)
    }
}

/// For each spare, the shard that should get it. Every shard gets its second copy before any
/// gets a third, and no shard gets two copies on one host or in one zone.
pub fn assign(
    present: &[Vec<Place<'_>>],
    spares: &[Place<'_>],
    factor: usize,
) -> Vec<Option<usize>> {
    let mut search = Search { present, spares, taken_by: vec![None; spares.len()] };
    for copies in 2..=factor {
        for shard in 0..present.len() {
            if search.copies(shard).count() < copies {
                search.give(shard, &mut vec![false; spares.len()]);
            }
        }
    }
    search.taken_by
}

impl<'a> Search<'a> {
    fn copies(&self, shard: usize) -> impl Iterator<Item = Place<'a>> {
        let given =
            self.spares.iter().zip(&self.taken_by).filter(move |(_, by)| **by == Some(shard));
        self.present[shard].iter().chain(given.map(|(spare, _)| spare)).copied()
    }

    /// Finds the shard one more spare, if need be from a shard that can use another instead.
    fn give(&mut self, shard: usize, tried: &mut [bool]) -> bool {
        let copies: Vec<_> = self.copies(shard).collect();
        let fits = |at: &usize| !copies.iter().any(|copy| copy.fails_with(self.spares[*at]));
        let mut fitting: Vec<usize> = (0..self.spares.len()).filter(fits).collect();
        fitting.sort_by_key(|&at| self.taken_by[at].is_some());
        for at in fitting {
            if std::mem::replace(&mut tried[at], true) {
                continue;
            }
            let holder = self.taken_by[at].replace(shard);
            if holder.is_none_or(|holder| self.give(holder, tried)) {
                return true;
            }
            self.taken_by[at] = holder;
        }
        false
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*};

    use super::*;

    /// The most shards that can get a second copy, by trying everything.
    fn most(primaries: &[Place<'_>], spares: &[Place<'_>]) -> usize {
        let Some((first, rest)) = primaries.split_first() else { return 0 };
        let with = |at: usize| 1 + most(rest, &[&spares[..at], &spares[at + 1..]].concat());
        let fitting = (0..spares.len()).filter(|&at| !first.fails_with(spares[at]));
        fitting.map(with).fold(most(rest, spares), usize::max)
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn copies_are_apart_and_as_many_shards_as_possible_get_a_second(
            hosts in vec(0..6usize, 2..10), shards in 1..5usize, factor in 2..5usize,
        ) {
            let addresses: Vec<Address> = hosts.iter().map(|host| format!("h{host}:1").parse().unwrap()).collect();
            let zone = |host: usize| [Some("a"), Some("a"), Some("b"), Some("b"), None, None][host];
            let places: Vec<_> = addresses.iter().zip(&hosts).map(|(address, host)| Place { address, zone: zone(*host) }).collect();
            let (primaries, spares) = places.split_at(shards.min(places.len()));
            let mut groups: Vec<_> = primaries.iter().map(|primary| vec![*primary]).collect();
            for (spare, shard) in spares.iter().zip(assign(&groups.clone(), spares, factor)) {
                let Some(group) = shard.map(|shard| &mut groups[shard]) else { continue };
                prop_assert!(group.len() < factor && !group.iter().any(|copy| copy.fails_with(*spare)));
                group.push(*spare);
            }
            prop_assert_eq!(groups.iter().filter(|group| group.len() > 1).count(), most(primaries, spares));
        }
    }
}

//! Which replicas are likely to have a request's key cached, and what that does to their T.
//!
//! Every client works out the same two *homes* for a key, by rendezvous hashing. Nothing here may change
//! between releases, or clients of different ones would split the caches.

use std::cmp::Reverse;

use aws_lc_rs::digest::{SHA256, digest};

use super::Router;
use crate::predictive::Estimate;

/// What a request shares with those that a server's cache would help it with.
#[derive(Clone, Copy, Debug)]
pub struct CacheKey {
    /// From [`stable_hash`].
    pub hash: u64,
    /// How many times as long the request is taken to need at its second home. Anywhere else it is
    /// this many times that, so that what a busy or slow home sheds is cached in one place.
    pub miss_factor: f32,
}

/// A hash that is the same on every machine and in every release.
pub fn stable_hash(bytes: &[u8]) -> u64 {
    digest(&SHA256, bytes).as_ref()[..8].iter().fold(0, |hash, byte| hash << 8 | u64::from(*byte))
}

/// The finaliser of SplitMix64. The replica with the highest score is the key's home.
fn score(key: u64, mark: u64) -> u64 {
    let mixed = key ^ mark;
    let mixed = (mixed ^ mixed >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    mixed ^ mixed >> 31
}

pub(super) struct Homes {
    /// Of replicas, the first home first.
    indexes: [Option<usize>; 2],
    miss_factor: f64,
}

impl Homes {
    /// A wait counts for only its length here: going round it costs the site a miss, which delays
    /// others just as joining the queue would.
    pub(super) fn time(&self, index: usize, estimate: &Estimate, time: f64) -> f64 {
        let place = self.indexes.iter().take_while(|home| **home != Some(index)).count();
        let extra_weight = (estimate.wait_weight - 1.0).max(0.0) * estimate.forecast.wait;
        (time - extra_weight).max(estimate.forecast.alone.min(time))
            * self.miss_factor.powi(place as i32)
    }
}

impl<T> Router<T> {
    /// Homes are among the live replicas of the lowest rank, and in the client's zone if any is.
    pub(super) fn homes(&self, key: CacheKey) -> Homes {
        let mut best = [None; 2];
        for (index, entry) in self.entries.iter().enumerate().filter(|(_, e)| e.state.is_live()) {
            let standing = Reverse((entry.rank, entry.state.is_far));
            let candidate = Some((standing, score(key.hash, entry.mark), index));
            best = [best[0].max(candidate), best[1].max(best[0].min(candidate))];
        }
        let indexes = best.map(|home| home.map(|(.., index)| index));
        Homes { indexes, miss_factor: key.miss_factor.into() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The first is the start of the SHA-256 of "abc", and the second SplitMix64's first output.
    #[test]
    fn the_hashes_are_those_of_every_release() {
        assert_eq!(stable_hash(b"abc"), 0xba78_16bf_8f01_cfea);
        assert_eq!(score(0x9e37_79b9_7f4a_7c15, 0), 0xe220_a839_7b1d_cdaf);
    }
}

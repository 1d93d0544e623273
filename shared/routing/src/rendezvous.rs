//! Consistent hashing: each key goes to the holder with the lowest score, so that when a holder
//! goes, only its own keys move.

use std::hash::{DefaultHasher, Hash, Hasher};

/// A hash that every worker and every agent of one release agrees on.
pub fn hash(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

/// An exponential variate fixed by `key` and `holder`. Divided by a weight, it is the lowest with
/// a chance in proportion to that weight.
pub fn score(key: impl Hash, holder: impl Hash) -> f64 {
    -((hash((key, holder)) as f64 + 1.0) / (u64::MAX as f64 + 2.0)).ln()
}

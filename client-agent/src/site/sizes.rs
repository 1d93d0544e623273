//! A guess at how large a response will be, so that a download can go where the bandwidth is.

use std::hash::{DefaultHasher, Hash, Hasher};

use fareway_proxy::LARGE_BYTES;

const SLOTS: usize = 256;
/// About how many sizes the mean of a kind is taken over.
const MEMORY: u32 = 8;

/// Sizes by path and, for a path not seen before, by its kind: its extension and first segment.
/// A collision merely evicts. Nothing is kept until a site has had a large body.
#[derive(Default)]
pub(super) struct Sizes(Option<Box<[(u32, u32); SLOTS]>>);

impl Sizes {
    /// The expected size if it is large, and otherwise 0.
    pub(super) fn expect(&self, path: &str) -> u64 {
        let Some(table) = &self.0 else { return 0 };
        let known = keys(path).into_iter().map(|key| (key, table[key as usize % SLOTS]));
        let mut sizes =
            known.filter(|(key, (held, _))| key == held).map(|(_, (_, size))| u64::from(size));
        sizes.next().filter(|&size| size >= LARGE_BYTES).unwrap_or(0)
    }

    pub(super) fn note(&mut self, path: &str, bytes: u64) {
        if self.0.is_none() && bytes < LARGE_BYTES {
            return;
        }
        let table = self.0.get_or_insert_with(|| Box::new([(0, 0); SLOTS]));
        let size = u32::try_from(bytes).unwrap_or(u32::MAX);
        let [exact, kind] = keys(path);
        let mean = match table[kind as usize % SLOTS] {
            (held, mean) if held == kind => mean - mean / MEMORY + size / MEMORY,
            _ => size,
        };
        table[exact as usize % SLOTS] = (exact, size);
        table[kind as usize % SLOTS] = (kind, mean);
    }
}

fn keys(path: &str) -> [u32; 2] {
    let (directory, file) = path.rsplit_once('/').unwrap_or_default();
    let kind = (directory.split('/').nth(1), file.rsplit_once('.').map(|(_, extension)| extension));
    [hash(path), hash(kind)]
}

fn hash(value: impl Hash) -> u32 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish() as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_is_known_by_itself_or_else_by_its_kind() {
        let mut sizes = Sizes::default();
        sizes.note("/pool/a/big.deb", 8_000_000);
        sizes.note("/pool/b/small.deb", 800);
        assert_eq!(sizes.expect("/pool/b/small.deb"), 0);
        assert_eq!(sizes.expect("/pool/c/new.deb"), 7_000_100);
        assert_eq!(sizes.expect("/index.html"), 0);
    }
}

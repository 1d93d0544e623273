//! A guess at how large a response will be, so that a download can go where the bandwidth is.

use std::hash::{DefaultHasher, Hash, Hasher};

use fareway_proxy::LARGE_BYTES;

const SLOTS: usize = 1024;
/// About how many sizes the mean of a kind is taken over.
const MEMORY: u32 = 16;
/// Fewer bytes than this are not worth a further mirror.
const MIN_BYTES: u64 = 4096;

/// Sizes by path and, for a path not seen before, by its kind: its extension and first segment.
/// A small body counts as none, since its time is part of its class's cost. So a kind with a few
/// large files among many small ones has a small mean, which still tips the choice.
/// A collision merely evicts. Nothing is kept until a site has had a large body.
#[derive(Default)]
pub(super) struct Sizes(Option<Box<[(u32, u32); SLOTS]>>);

impl Sizes {
    /// The bytes of large body to expect.
    pub(super) fn expect(&self, path: &str) -> u64 {
        let Some(table) = &self.0 else { return 0 };
        let known = keys(path).into_iter().map(|key| (key, table[key as usize % SLOTS]));
        let mut sizes =
            known.filter(|(key, (held, _))| key == held).map(|(_, (_, size))| u64::from(size));
        sizes.next().filter(|&size| size >= MIN_BYTES).unwrap_or(0)
    }

    pub(super) fn note(&mut self, path: &str, bytes: u64) {
        if self.0.is_none() && bytes < LARGE_BYTES {
            return;
        }
        let table = self.0.get_or_insert_with(|| Box::new([(0, 0); SLOTS]));
        let size = if bytes < LARGE_BYTES { 0 } else { u32::try_from(bytes).unwrap_or(u32::MAX) };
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
        assert_eq!(sizes.expect("/pool/c/new.deb"), 7_500_000);
        assert_eq!(sizes.expect("/index.html"), 0);
    }

    #[test]
    fn a_few_large_files_among_small_ones_count_until_they_stop_coming() {
        let mut sizes = Sizes::default();
        for number in 0..100 {
            let bytes = if number % 10 == 5 { 200_000 } else { 5000 };
            sizes.note(&format!("/images/{number}.gif"), bytes);
        }
        assert!((15_000..25_000).contains(&sizes.expect("/images/new.gif")));
        (0..50).for_each(|_| sizes.note("/images/logo.gif", 5000));
        assert_eq!(sizes.expect("/images/new.gif"), 0);
    }
}

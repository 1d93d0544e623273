//! What a request asks for, as far as its path and fields show.

use fareway_shared::text::split_at_last;
use http::HeaderMap;
use http::header::{ACCEPT, USER_AGENT};

/// The extensions of packages, archives and images of disks.
const BINARY: &[&str] = &[
    "7z", "apk", "bin", "bz2", "conda", "crate", "db", "ddeb", "deb", "dmg", "drpm", "exe",
    "files", "gem", "gz", "idx", "img", "iso", "jar", "lz4", "lzma", "msi", "nupkg", "pack",
    "qcow2", "rpm", "tar", "tgz", "udeb", "whl", "xz", "zck", "zip", "zst",
];
/// Other files that are never web pages.
const SIGNATURES: &[&str] = &["asc", "dsc", "gpg", "sig"];
const TEXT_INDEXES: &[&str] = &["InRelease", "Release", "Packages", "Sources", "repomd.xml"];

/// An *index* says what a repository holds. A *snapshot* is a set of index files that name each
/// other by checksum or signature, and so must all come from one publication.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Kind {
    /// The index file that a client reads first, which names the rest of its snapshot.
    Root,
    /// One of that rest.
    Member,
    /// The index of one package, as pip, npm and cargo have.
    Listing,
    /// A package, or any other file that is never a web page.
    File,
    #[default]
    Other,
}

impl Kind {
    /// `is_pinned` says whether the path matches `--pin`.
    pub(crate) fn of(path: &str, fields: &HeaderMap, is_pinned: bool) -> Self {
        match () {
            () if is_pinned && snapshot_of(path).is_some() => Self::Root,
            () if is_pinned => Self::Member,
            () if is_listing(path, fields) => Self::Listing,
            () if is_file(path) => Self::File,
            () => Self::Other,
        }
    }

    /// Whether mirrors are compared for the newest copy.
    pub(crate) fn is_dated(self) -> bool {
        matches!(self, Self::Root | Self::Listing)
    }
}

/// If `path` is a root, what the paths of its snapshot start with.
pub(crate) fn snapshot_of(path: &str) -> Option<&str> {
    let name = file_name(path);
    let directory = &path[..path.len() - name.len()];
    match name {
        // Each architecture has a small `Release` too, which the suite's own names.
        "Release" if directory.contains("/binary-") || directory.ends_with("/source/") => None,
        "InRelease" | "Release" | "repomd.xml" | "APKINDEX.tar.gz" => Some(directory),
        "refs" => directory.strip_suffix("info/"),
        _ => [".db", ".files", ".db.tar.gz"].iter().any(|end| name.ends_with(end)).then_some(path),
    }
}

/// Whether the name holds the file's checksum, so that every mirror that has it has the same.
pub(crate) fn is_named_by_content(path: &str) -> bool {
    let is_checksum = |word: &str| word.len() >= 32 && word.bytes().all(|b| b.is_ascii_hexdigit());
    let name = file_name(path);
    name.len() >= 32 && name.split(['-', '.']).any(is_checksum)
}

pub(crate) fn file_name(path: &str) -> &str {
    split_at_last(path, b'/').map_or(path, |(_, name)| name)
}

fn extension(path: &str) -> &str {
    split_at_last(file_name(path), b'.').map_or("", |(_, extension)| extension)
}

pub(crate) fn is_binary(path: &str) -> bool {
    let extension = extension(path);
    !extension.is_empty() && BINARY.contains(&extension)
}

/// Whether a web page can never be the right answer for `path`.
pub(crate) fn is_file(path: &str) -> bool {
    is_binary(path)
        || SIGNATURES.contains(&extension(path))
        || TEXT_INDEXES.contains(&file_name(path))
        || path.ends_with("/info/refs")
        || is_named_by_content(path) && path.contains("/by-hash/")
}

fn is_listing(path: &str, fields: &HeaderMap) -> bool {
    let text = |name| fields.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default();
    let accept = text(ACCEPT);
    let program = text(USER_AGENT).split(['/', ' ']).next().unwrap_or_default();
    match program {
        "npm" | "pnpm" | "yarn" => !path.contains("/-/") && !path.ends_with(".tgz"),
        "cargo" => !path.ends_with("/download") && !path.ends_with(".crate"),
        _ if accept.contains("application/vnd.") => {
            accept.contains("vnd.pypi.simple") || accept.contains("vnd.npm.install")
        }
        _ => path.ends_with('/') && (program == "pip" || path.contains("/simple/")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_root_names_its_snapshot() {
        for (path, snapshot) in [
            ("/d/dists/stable/InRelease", Some("/d/dists/stable/")),
            ("/d/dists/stable/main/binary-all/Release", None),
            ("/./Release", Some("/./")),
            ("/core/os/x86_64/core.db", Some("/core/os/x86_64/core.db")),
            ("/core/os/x86_64/core.db.sig", None),
            ("/os/repodata/repomd.xml", Some("/os/repodata/")),
            ("/r.git/info/refs", Some("/r.git/")),
        ] {
            assert_eq!(snapshot_of(path), snapshot, "{path}");
        }
    }

    #[test]
    fn a_listing_is_known_by_who_asks() {
        let kind = |path, program: &str| {
            Kind::of(path, &HeaderMap::from_iter([(USER_AGENT, program.parse().unwrap())]), false)
        };
        assert_eq!(kind("/left.zip", "npm/11 node/v20"), Kind::Listing);
        assert_eq!(kind("/left/-/left-1.tgz", "npm/11 node/v20"), Kind::File);
        assert_eq!(kind("/he/ll/hello", "cargo/1.95.0"), Kind::Listing);
        assert_eq!(kind("/simple/hello/", "curl/8"), Kind::Listing);
        assert_eq!(kind("/he/ll/hello", "curl/8"), Kind::Other);
    }
}

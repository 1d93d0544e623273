//! What a file's name says in a repository of any kind.

use fareway_formats::text::split_at_last;

/// The extensions of packages, archives and images of disks.
const BINARY: &[&str] = &[
    "7z", "aar", "apk", "bin", "bz2", "conda", "crate", "db", "ddeb", "deb", "dmg", "drpm", "exe",
    "files", "gem", "gz", "idx", "img", "iso", "jar", "lz4", "lzma", "msi", "nupkg", "pack",
    "qcow2", "rpm", "tar", "tgz", "udeb", "war", "whl", "xz", "zck", "zip", "zst",
];
/// The extensions that are added to a file's name for its checksum or signature.
const SEALS: &[&str] = &[
    "asc",
    "gpg",
    "md5",
    "md5sum",
    "minisig",
    "sha1",
    "sha1sum",
    "sha256",
    "sha256sum",
    "sha512",
    "sha512sum",
    "sig",
    "sign",
    "zsync",
];
/// Other files that are never web pages.
const TEXT_INDEXES: &[&str] = &[
    "InRelease",
    "Release",
    "Packages",
    "Sources",
    "repomd.xml",
    "CHECKSUM",
    "MD5SUMS",
    "SHA256SUMS",
    "SHA512SUMS",
];

pub(crate) fn path_of(target: &str) -> &str {
    target.split_once('?').map_or(target, |(path, _)| path)
}

pub(crate) fn file_name(path: &str) -> &str {
    split_at_last(path, b'/').map_or(path, |(_, name)| name)
}

/// With its last slash.
pub(super) fn directory(path: &str) -> &str {
    &path[..path.len() - file_name(path).len()]
}

pub(crate) fn extension(path: &str) -> &str {
    split_at_last(file_name(path), b'.').map_or("", |(_, extension)| extension)
}

/// `path` less a final extension.
fn stem(path: &str) -> &str {
    match extension(path).len() {
        0 => path,
        length => &path[..path.len() - length - 1],
    }
}

/// If `path` is a checksum or a signature, the path of the file that it is for.
pub(crate) fn sealed_file(path: &str) -> Option<&str> {
    let extension = extension(path);
    (!extension.is_empty() && SEALS.contains(&extension)).then(|| stem(path))
}

/// A compressed web page is not, since servers send it as the page.
pub(crate) fn is_binary(path: &str) -> bool {
    let is_page = || matches!(extension(stem(path)), "htm" | "html" | "xhtml");
    !extension(path).is_empty() && BINARY.contains(&extension(path)) && !is_page()
}

/// Whether a web page can never be the right answer for `path`.
pub(super) fn is_file(path: &str) -> bool {
    is_binary(path)
        || sealed_file(path).is_some()
        || extension(path) == "dsc"
        || TEXT_INDEXES.contains(&file_name(path))
}

/// Whether the name holds a digest, so that every mirror that has the file has the same.
pub(super) fn is_named_by_content(path: &str) -> bool {
    let is_digest = |word: &str| word.len() >= 32 && word.bytes().all(|b| b.is_ascii_hexdigit());
    let name = file_name(path);
    name.len() >= 32 && name.split(['-', '.', ':']).any(is_digest)
}

//! Sorts requests into classes that are likely to cost about the same.
//!
//! A class is a hash, so no URL is kept, and none can reach a log or a metric through it.

use fareway_formats::text::split_at_last;

/// Segments past this many do not tell classes apart.
const MAX_SEGMENTS: usize = 6;
/// A longer segment is taken for an identifier, and a longer ending for no file type.
const MAX_WORD: usize = 24;
const MAX_EXTENSION: usize = 5;

/// The kind of a request. The default is one class for every request.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Class {
    /// The method and the path, with identifiers blanked: `GET /users/*/photo.jpg`.
    pub(crate) shape: u32,
    /// What a rare shape falls back to: the method, the top directory and the file type.
    pub(crate) parent: u32,
}

impl Class {
    /// The class of a request for `path`, which has no query.
    pub fn of(method: &str, path: &str) -> Self {
        let (directory, file) = split_at_last(path, b'/').unwrap_or(("", path));
        let (stem, extension) = split_at_last(file, b'.')
            .filter(|(_, extension)| is_file_type(extension))
            .unwrap_or((file, ""));
        let kind = Hash::START.then(method).then(extension);
        let mut directories = directory.split('/').skip(1).take(MAX_SEGMENTS).map(blanked);
        let parent = kind.then(directories.next().unwrap_or(""));
        let shape = directories.fold(parent, Hash::then).then(blanked(stem));
        Self { shape: shape.0, parent: parent.0 }
    }

    /// Its place in a table of this many `rows`, which it may share with other classes.
    pub fn row(self, rows: usize) -> usize {
        self.shape as usize % rows
    }
}

fn is_file_type(ending: &str) -> bool {
    ending.len() <= MAX_EXTENSION && ending.starts_with(|c: char| c.is_ascii_alphabetic())
}

fn blanked(segment: &str) -> &str {
    let is_word = segment.len() <= MAX_WORD && !segment.bytes().any(|b| b.is_ascii_digit());
    if is_word { segment } else { "*" }
}

/// FNV-1a. It runs for every request, and a collision only merges two classes.
#[derive(Clone, Copy)]
struct Hash(u32);

impl Hash {
    const START: Self = Self(0x811c_9dc5);

    fn then(self, part: &str) -> Self {
        let step = |hash: u32, byte: u8| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193);
        Self(part.bytes().chain([b'/']).fold(self.0, step))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn get(path: &str) -> Class {
        Class::of("GET", path)
    }

    #[test]
    fn numbers_and_hashes_are_blanked() {
        assert_eq!(get("/users/17/report"), get("/users/90210/report"));
        assert_eq!(get("/static/app.3f9a1c.js"), get("/static/app.77be02.js"));
        assert_eq!(get("/release/1.2.3"), get("/release/2.10"));
    }

    #[test]
    fn methods_words_and_file_types_are_told_apart() {
        let classes = [
            get("/users/17/report"),
            get("/users/17/name"),
            get("/users/17/report.css"),
            get("/report"),
            get("/"),
            Class::of("POST", "/users/17/report"),
        ];
        for (index, class) in classes.iter().enumerate() {
            assert!(classes[..index].iter().all(|other| other.shape != class.shape), "{index}");
        }
    }

    #[test]
    fn files_of_one_type_under_one_directory_share_a_parent() {
        assert_eq!(get("/images/a/cat.png").parent, get("/images/dog.png").parent);
        assert_ne!(get("/images/cat.png").parent, get("/images/cat.mpg").parent);
    }
}

//! A value as the user wrote it, and where.

use std::fmt;
use std::ops::Deref;
use std::path::{Path, PathBuf};

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Place {
    Default,
    CommandLine,
    Variable(String),
    File(PathBuf, usize),
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Default => f.write_str("default"),
            Self::CommandLine => f.write_str("command line"),
            Self::Variable(name) => write!(f, "variable {name}"),
            Self::File(path, line) => write!(f, "{}, line {line}", path.display()),
        }
    }
}

/// A value as the user wrote it, less surrounding space.
#[derive(Clone, Debug)]
pub struct Raw {
    pub(super) text: String,
    pub(super) place: Place,
}

impl Raw {
    pub(super) fn new(text: &str, place: Place) -> Self {
        Self { text: text.trim().to_owned(), place }
    }

    /// Resolves a path found in this value: in a file, it is relative to that file.
    pub fn path(&self, written: &str) -> PathBuf {
        match &self.place {
            Place::File(file, _) => file.parent().unwrap_or(Path::new("")).join(written),
            _ => written.into(),
        }
    }

    /// The text with any credentials in a URL hidden.
    pub(super) fn shown(&self) -> String {
        fareway_formats::address::hide_passwords(&self.text)
    }
}

impl From<&str> for Raw {
    fn from(text: &str) -> Self {
        Self::new(text, Place::CommandLine)
    }
}

impl Deref for Raw {
    type Target = str;

    fn deref(&self) -> &str {
        &self.text
    }
}

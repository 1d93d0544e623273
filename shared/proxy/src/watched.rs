//! What is read from files, and read again once they have changed.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use parking_lot::Mutex;
use tracing::{error, info};

use fareway_formats::Invalid;

/// Tells one content of a file from the next. It follows links, which Kubernetes swaps.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Stamp(Option<(u64, Option<SystemTime>)>);

impl Stamp {
    /// Take it before reading the file, so that no change falls between the two.
    pub fn of(path: &Path) -> Self {
        Self(path.metadata().ok().map(|found| (found.len(), found.modified().ok())))
    }
}

/// A value that is seldom asked for, such as once for each handshake.
pub struct Watched<T> {
    files: Vec<PathBuf>,
    read: fn(&[PathBuf]) -> Result<T, Invalid>,
    current: Mutex<(Vec<Stamp>, Arc<T>)>,
}

fn stamps(files: &[PathBuf]) -> Vec<Stamp> {
    files.iter().map(|file| Stamp::of(file)).collect()
}

impl<T> Watched<T> {
    /// Reads the `files` for the first time.
    pub fn new(
        files: Vec<PathBuf>,
        read: fn(&[PathBuf]) -> Result<T, Invalid>,
    ) -> Result<Self, Invalid> {
        let current = (stamps(&files), Arc::new(read(&files)?)).into();
        Ok(Self { files, read, current })
    }

    /// The latest value that could be read.
    pub fn get(&self) -> Arc<T> {
        let (seen, value) = &mut *self.current.lock();
        let now = stamps(&self.files);
        if *seen != now {
            *seen = now;
            match (self.read)(&self.files) {
                Ok(new) => {
                    *value = Arc::new(new);
                    info!(files = ?self.files, "read the changed files");
                }
                Err(cause) => error!("{cause}; what was read before stays in force"),
            }
        }
        value.clone()
    }
}

impl<T> fmt::Debug for Watched<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.files.fmt(f)
    }
}

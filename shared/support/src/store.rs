//! A versioned JSON file that is replaced atomically and never destroyed by a reader that
//! cannot understand it.

use std::fs;
use std::io::{self, BufWriter, ErrorKind};
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tracing::warn;

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u64,
    #[serde(flatten)]
    content: T,
}

#[derive(Deserialize)]
struct VersionOnly {
    version: u64,
}

/// Why stored bytes cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum Unreadable {
    /// They are in a format that this release does not know.
    #[error("has format {0}, from a newer release")]
    Newer(u64),
    /// They are not what any release wrote.
    #[error("is damaged ({0})")]
    Damaged(#[from] serde_json::Error),
}

/// Why a file must be left as it is.
#[derive(Debug, thiserror::Error)]
enum Unusable {
    #[error("the state file cannot be read: {0}")]
    Io(io::Error),
    #[error("the state file {0}")]
    Newer(Unreadable),
    #[error("the state file {0} and cannot be moved: {1}")]
    Unmovable(Unreadable, io::Error),
}

/// Reads stored bytes, whose format may be no later than `newest`.
pub fn decode<T: DeserializeOwned>(bytes: &[u8], newest: u64) -> Result<T, Unreadable> {
    match serde_json::from_slice(bytes)? {
        VersionOnly { version } if version > newest => Err(Unreadable::Newer(version)),
        _ => Ok(serde_json::from_slice(bytes)?),
    }
}

/// `content` as it is stored, marked with its format's `version`.
pub fn encode(content: &impl Serialize, version: u64) -> serde_json::Result<Vec<u8>> {
    serde_json::to_vec(&Versioned { version, content })
}

/// One stored file.
#[derive(Clone, Debug)]
pub struct Store {
    path: PathBuf,
    version: u64,
    /// False when the file may hold something that this release would lose by writing.
    writable: bool,
}

impl Store {
    /// Opens the file and returns its content, or the default where there is none to use.
    /// A damaged file is set aside; one from a newer release is left as it is.
    pub fn open<T: DeserializeOwned + Default>(path: PathBuf, version: u64) -> (Self, T) {
        let mut store = Self { path, version, writable: true };
        let content = store.read().unwrap_or_else(|cause| {
            warn!(file = %store.path.display(), "{cause}; leaving it untouched and storing nothing");
            store.writable = false;
            T::default()
        });
        (store, content)
    }

    fn read<T: DeserializeOwned + Default>(&self) -> Result<T, Unusable> {
        let bytes = match fs::read(&self.path) {
            Ok(bytes) => bytes,
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(T::default()),
            Err(error) => return Err(Unusable::Io(error)),
        };
        let damage = match decode(&bytes, self.version) {
            Ok(content) => return Ok(content),
            Err(newer @ Unreadable::Newer(_)) => return Err(Unusable::Newer(newer)),
            Err(damage) => damage,
        };
        let aside = match self.set_aside() {
            Ok(aside) => aside,
            Err(error) => return Err(Unusable::Unmovable(damage, error)),
        };
        warn!(kept_as = %aside.display(), "the state file {damage}; starting afresh");
        Ok(T::default())
    }

    fn set_aside(&self) -> io::Result<PathBuf> {
        let free = (1..10_000)
            .map(|n| self.path.with_added_extension(format!("damaged-{n}")))
            .find(|path| !path.exists())
            .ok_or(ErrorKind::AlreadyExists)?;
        fs::rename(&self.path, &free).map(|()| free)
    }

    /// Whether saving has any effect.
    pub fn is_writable(&self) -> bool {
        self.writable
    }

    /// Replaces the file's content off the runtime's thread. A failure is logged, and reported
    /// so that the caller can try again later.
    pub async fn save<T: Serialize + Send + 'static>(&self, content: T) -> bool {
        if !self.writable {
            return true;
        }
        let path = self.path.clone();
        let version = self.version;
        let write = move || replace(&path, &Versioned { version, content });
        let outcome = tokio::task::spawn_blocking(write).await.unwrap_or_else(|e| Err(e.into()));
        if let Err(error) = &outcome {
            warn!(file = %self.path.display(), "the state file cannot be written: {error}");
        }
        outcome.is_ok()
    }
}

/// Replaces a file at one stroke, so that a reader or a crash never meets half of it.
fn replace(path: &Path, content: &impl Serialize) -> io::Result<()> {
    let directory = path.parent().unwrap_or(Path::new("."));
    fs::create_dir_all(directory)?;
    // Readable by its owner only: the list of sites tells where a user has been.
    let mut writer = BufWriter::new(tempfile::NamedTempFile::new_in(directory)?);
    serde_json::to_writer(&mut writer, content)?;
    let file = writer.into_inner()?;
    file.as_file().sync_all()?;
    file.persist(path)?;
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
    struct Content {
        n: u32,
    }

    #[tokio::test]
    async fn content_survives_and_damage_is_kept() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("new/state.json");
        let (store, _) = Store::open::<Content>(path.clone(), 1);
        assert!(store.save(Content { n: 7 }).await);
        assert_eq!(Store::open::<Content>(path.clone(), 1).1, Content { n: 7 });

        for (round, damage) in [(1, "{\"version\": 1, \"n\""), (2, "{\"version\": 1}")] {
            fs::write(&path, damage).unwrap();
            assert_eq!(Store::open::<Content>(path.clone(), 1).1, Content::default());
            let aside = path.with_added_extension(format!("damaged-{round}"));
            assert_eq!(fs::read_to_string(aside).unwrap(), damage);
        }
    }

    #[tokio::test]
    async fn a_newer_format_is_left_alone() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("state.json");
        let newer = r#"{"version": 2, "n": "seven"}"#;
        fs::write(&path, newer).unwrap();
        let (store, content) = Store::open::<Content>(path.clone(), 1);
        store.save(content).await;
        assert_eq!(fs::read_to_string(path).unwrap(), newer);
    }
}

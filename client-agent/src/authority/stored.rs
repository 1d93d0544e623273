//! Keeps the authority in the state directory, and replaces it when it no longer fits.

use std::fs;
use std::path::Path;
use std::time::SystemTime;

use fareway_support::store::Store;
use serde::{Deserialize, Serialize};
use tracing::warn;

use super::Authority;
use super::certificates::Error;
use crate::names::DecryptedNames;

const FILE: &str = "authority.json";
const FORMAT: u64 = 1;
/// Seconds before its end from which an authority is replaced, since an agent may run for long.
const LAST_YEAR: u64 = 365 * 86_400;

#[derive(Default, Serialize, Deserialize)]
struct Stored {
    authority: Option<Authority>,
}

/// The authority for `names`, which is made if need be. With no names, the one that is there.
pub(crate) async fn open(state_dir: &Path, names: &DecryptedNames) -> Result<Authority, Error> {
    let path = state_dir.join(FILE);
    let unusable = |cause: &dyn std::fmt::Display| format!("{}: {cause}", path.display());
    if names.is_empty() && !path.exists() {
        return Err(unusable(&"there is no authority yet; give its names with --decrypt").into());
    }
    fs::create_dir_all(state_dir).map_err(|error| unusable(&error))?;
    let _lock = lock(state_dir, &path).map_err(|error| unusable(&error))?;
    let (store, Stored { authority: old }) = Store::open(path.clone(), FORMAT);
    if !store.is_writable() {
        return Err(unusable(&"the authority cannot be read, and is left as it is").into());
    }
    let (now, wanted) = (SystemTime::now(), Vec::from_iter(names.iter().map(ToString::to_string)));
    let is_ending = |old: &Authority| {
        now.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs() + LAST_YEAR
            > old.expires
    };
    let why = match old {
        Some(old) if names.is_empty() => return Ok(old),
        Some(old) if old.names != wanted => {
            format!("the names to decrypt have changed from {}", old.names.join(", "))
        }
        Some(old) if is_ending(&old) => "the local authority is near its end".into(),
        Some(old) => match old.sign("a.invalid", now) {
            Ok(_) => return Ok(old),
            Err(cause) => return Err(unusable(&format!("is damaged ({cause}); remove it")).into()),
        },
        None if names.is_empty() => return Err(unusable(&"holds no authority").into()),
        None => String::new(),
    };
    let new = Authority::new(names, now)?;
    if !store.save(Stored { authority: Some(new.clone()) }).await {
        return Err(unusable(&"the authority cannot be stored").into());
    }
    let wanted = wanted.join(", ");
    match why.is_empty() {
        true => warn!(
            "made a local authority for {wanted}; programs accept it once it is trusted, as by \
             `client-agent trust install`"
        ),
        false => warn!(
            "{why}, so there is a new authority for {wanted}. Trust must be renewed: run \
             `client-agent trust install`, and restart browsers and any agent that has the old one"
        ),
    }
    Ok(new)
}

/// Keeps an agent and a `trust` command that start together from making one authority each. Also
/// makes the `file` private again, if a copy or a restore has left it open to others.
#[cfg(unix)]
fn lock(directory: &Path, file: &Path) -> std::io::Result<fs::File> {
    use std::os::unix::fs::PermissionsExt;
    let lock = fs::File::open(directory)?;
    lock.lock()?;
    if file.metadata().is_ok_and(|found| found.permissions().mode() & 0o077 != 0) {
        warn!(file = %file.display(), "others could read the authority's key; they no longer can");
        fs::set_permissions(file, fs::Permissions::from_mode(0o600))?;
    }
    Ok(lock)
}

#[cfg(not(unix))]
fn lock(_: &Path, _: &Path) -> std::io::Result<()> {
    Ok(())
}

//! The process's supply of file descriptors.

use std::io;

/// For logs, listeners, look-ups and the like.
const OWN_USE: usize = 32;
/// Each client may need one more for its server, but no more than this many are held back for that.
const MAX_RESERVE: usize = 8192;

/// The most clients that leave enough descriptors for serving them.
pub(crate) fn max_clients() -> usize {
    let free = limit().saturating_sub(OWN_USE);
    (free - (free / 2).min(MAX_RESERVE)).max(1)
}

#[cfg(unix)]
pub(crate) use unix::*;

#[cfg(unix)]
mod unix {
    use rustix::io::Errno;
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

    /// The usual soft limit of 1,024 is far below what a proxy needs.
    pub(crate) fn raise_limit() {
        let limit = getrlimit(Resource::Nofile);
        // macOS has no hard limit, yet refuses a soft one above this.
        let wanted = limit.maximum.unwrap_or(10_240);
        if limit.current.is_some_and(|current| current < wanted) {
            let _ = setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), ..limit });
        }
    }

    pub(super) fn limit() -> usize {
        let current = getrlimit(Resource::Nofile).current;
        current.and_then(|current| current.try_into().ok()).unwrap_or(usize::MAX)
    }

    pub(crate) fn have_run_out(error: &super::io::Error) -> bool {
        matches!(Errno::from_io_error(error), Some(Errno::MFILE | Errno::NFILE))
    }
}

#[cfg(not(unix))]
pub(crate) fn raise_limit() {}

#[cfg(not(unix))]
fn limit() -> usize {
    usize::MAX
}

#[cfg(not(unix))]
pub(crate) fn have_run_out(_: &io::Error) -> bool {
    false
}

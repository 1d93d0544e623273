//! What the requests of one worker thread have at hand.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use fareway_proxy::Upstreams;

use super::access::Access;
use crate::directory::Directory;
use crate::mirrors::pins::Pattern;
use crate::site::Tunings;

/// The settings that are looked up for each request.
pub(crate) struct Options {
    pub(crate) access: Access,
    pub(crate) pins: Vec<Pattern>,
    pub(crate) status_hosts: Vec<String>,
    pub(crate) tunings: Tunings,
}

/// The options in force, which a reload replaces.
pub(crate) type CurrentOptions = ArcSwap<Options>;

pub(crate) struct Worker {
    pub(crate) directory: Arc<Directory>,
    pub(crate) options: Arc<CurrentOptions>,
    /// This worker's own connections.
    pub(crate) upstreams: Upstreams,
}

impl Worker {
    pub(super) fn is_pinned(&self, path: &str) -> bool {
        self.options.load().pins.iter().any(|pattern| pattern.matches(path))
    }

    pub(super) fn idle_timeout(&self) -> Duration {
        self.upstreams.connector().timeouts.idle
    }
}

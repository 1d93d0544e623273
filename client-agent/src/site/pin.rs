//! Why, and for how long, requests keep to one replica.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use fareway_formats::address::BaseUrl;

use super::{Replica, Site, State};

/// How long a pinned request waits for a dead replica, since changing has a cost of its own.
pub(super) const INDEX_FAILOVER_DELAY: Duration = Duration::from_secs(5);
/// The same for a session. It is longer, since a session is lost by moving.
const SESSION_FAILOVER_DELAY: Duration = Duration::from_secs(30);
/// How long a pin holds after its last use: about as long as servers keep a session, and long
/// enough for a package manager to fetch its index files.
const SESSION_LIFE: Duration = Duration::from_secs(30 * 60);
const INDEX_LIFE: Duration = Duration::from_secs(2 * 60);

/// A reason to stay with one replica.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Pin {
    Session,
    Index,
}

impl Pin {
    /// How long it holds to a silent replica, whose workers may only be busy.
    pub(super) fn failover_delay(self) -> Duration {
        if self == Self::Session { SESSION_FAILOVER_DELAY } else { INDEX_FAILOVER_DELAY }
    }

    /// How long it holds after its last use.
    pub(super) fn life(self) -> Duration {
        if self == Self::Session { SESSION_LIFE } else { INDEX_LIFE }
    }
}

impl Site {
    /// Keeps later requests of the kind `pin` at `replica`.
    pub(crate) fn pin(&self, pin: Pin, replica: &Arc<Replica>) {
        let mut state = self.state.lock();
        state.pins[pin as usize] = Some((replica.clone(), Instant::now()));
        if pin == Pin::Session && state.session.as_ref() != Some(&replica.url) {
            state.session = Some(replica.url.clone());
            self.has_new_session.store(true, Relaxed);
        }
    }

    /// Whether some requests must still keep to one replica.
    pub(crate) fn is_pinned(&self) -> bool {
        let state = self.state.lock();
        state.holds(Pin::Session) || state.holds(Pin::Index)
    }

    /// The replica that holds the user's session, if the site is sticky.
    pub(crate) fn session(&self) -> Option<BaseUrl> {
        let state = self.state.lock();
        state.session.clone().filter(|_| state.list.sticky && state.holds(Pin::Session))
    }

    /// Whether that has changed since the last call.
    pub(crate) fn take_session_change(&self) -> bool {
        // Reading first keeps the cache line shared between workers.
        self.has_new_session.load(Relaxed) && self.has_new_session.swap(false, Relaxed)
    }

    /// Carries on with a session from before a restart, if its replica is still the site's.
    pub(crate) fn resume_session(&self, url: &BaseUrl) {
        let listed = self.state.lock().router.items().find(|replica| replica.url == *url).cloned();
        let replica = listed.or_else(|| (*url == self.name).then(|| self.logical_address()));
        replica.iter().for_each(|replica| self.pin(Pin::Session, replica));
    }

    /// How long a silent replica is waited for before its users are moved.
    pub(crate) fn failover_delay(&self) -> Duration {
        if self.is_sticky() { SESSION_FAILOVER_DELAY } else { Duration::ZERO }
    }

    /// Counts the site, and its session, as used now.
    pub(crate) fn touch(&self) {
        let now = Instant::now();
        let mut state = self.state.lock();
        state.last_used = now;
        if state.holds(Pin::Session) {
            state.pins[Pin::Session as usize].iter_mut().for_each(|(_, used)| *used = now);
        }
    }
}

impl State {
    fn holds(&self, pin: Pin) -> bool {
        self.pins[pin as usize].as_ref().is_some_and(|(_, used)| used.elapsed() < pin.life())
    }
}

//! Counts requests and bytes, apart for client agents and plain clients, and keeps their rates.

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use fareway_support::control::Volume;
use parking_lot::Mutex;

/// What the rates are taken over.
const WINDOW: Duration = Duration::from_secs(1);

/// Amounts a second.
#[derive(Clone, Copy, Default)]
pub(crate) struct Rates {
    pub(crate) requests: f64,
    /// Everything written to clients, heads included.
    pub(crate) bytes: f64,
}

/// What happened to a request.
#[derive(Clone, Copy)]
pub(crate) enum Event {
    /// A mapped path was served in full.
    Full,
    /// A lighter version was served: for load, at the client's wish, or for want of the full one.
    Lightened,
    SavedData,
    StoodIn,
    /// It waited for the link, an overloaded backend, or a rescuer.
    Queued,
    Refused,
    /// It went to a peer, or to a rescuer.
    PassedOn,
    Redirected,
    /// Its client agent was told to ask another replica.
    TurnedAway,
    /// It was served here, though the site has rescuers and is past its own share.
    Overdrawn,
    /// It went back to its client agent, which had offered to take it, before any work on it.
    HandedBack,
}

/// In the order of [`Event`].
const EVENT_NAMES: [&str; 11] = [
    "full",
    "lightened",
    "saved_data",
    "stood_in",
    "queued",
    "refused",
    "passed_on",
    "redirected",
    "turned_away",
    "overdrawn",
    "handed_back",
];

#[derive(Default)]
pub(crate) struct Meter {
    events: [AtomicU64; EVENT_NAMES.len()],
    /// Each for plain clients and then for client agents.
    requests: [AtomicU64; 2],
    bytes: [AtomicU64; 2],
    /// The time, requests and bytes at each tick of the window.
    history: Mutex<VecDeque<(Instant, u64, u64)>>,
}

impl Meter {
    pub(crate) fn count_request(&self, from_client_agent: bool) {
        self.requests[usize::from(from_client_agent)].fetch_add(1, Relaxed);
    }

    pub(crate) fn count_bytes(&self, from_client_agent: bool, bytes: u64) {
        self.bytes[usize::from(from_client_agent)].fetch_add(bytes, Relaxed);
    }

    pub(crate) fn count(&self, event: Event) {
        self.events[event as usize].fetch_add(1, Relaxed);
    }

    pub(crate) fn events(&self) -> BTreeMap<&'static str, u64> {
        EVENT_NAMES.into_iter().zip(self.events.iter().map(|count| count.load(Relaxed))).collect()
    }

    pub(crate) fn requests(&self) -> u64 {
        self.requests.iter().map(|count| count.load(Relaxed)).sum()
    }

    /// How many requests have met any of `events`.
    pub(crate) fn sum(&self, events: &[Event]) -> u64 {
        events.iter().map(|&event| self.events[event as usize].load(Relaxed)).sum()
    }

    /// How often a request has been lightened, held back or refused because of load.
    pub(crate) fn degraded(&self) -> u64 {
        use Event::{Lightened, Overdrawn, Queued, Refused, TurnedAway};
        self.sum(&[Lightened, Queued, Refused, TurnedAway, Overdrawn])
    }

    /// The load so far from client agents.
    pub(crate) fn routed(&self) -> Volume {
        self.total(true)
    }

    /// The load so far from plain clients.
    pub(crate) fn plain(&self) -> Volume {
        self.total(false)
    }

    fn total(&self, from_client_agent: bool) -> Volume {
        let kind = usize::from(from_client_agent);
        Volume {
            requests: self.requests[kind].load(Relaxed),
            bytes: self.bytes[kind].load(Relaxed),
        }
    }

    pub(crate) fn on_tick(&self, now: Instant, bytes_sent: u64) {
        let mut history = self.history.lock();
        history.push_back((now, self.requests(), bytes_sent));
        while history.get(1).is_some_and(|(at, ..)| now >= *at + WINDOW) {
            history.pop_front();
        }
    }

    pub(crate) fn rates(&self) -> Rates {
        let history = self.history.lock();
        let (Some(old), Some(new)) = (history.front(), history.back()) else {
            return Rates::default();
        };
        let seconds = (new.0 - old.0).max(WINDOW).as_secs_f64();
        Rates {
            requests: (new.1 - old.1) as f64 / seconds,
            bytes: (new.2 - old.2) as f64 / seconds,
        }
    }
}

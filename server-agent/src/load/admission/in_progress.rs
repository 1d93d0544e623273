//! The requests at the backend, less those that seem only to wait there, as long polls do.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use fareway_routing::Class;

use super::Pass;

/// A request that later ones have overtaken no longer counts once it has taken this many times the
/// typical time, and at least this many seconds.
const EXPIRY_TIMES: f64 = 8.0;
const MIN_EXPIRY: f64 = 1.0;
/// If even the newest request is this many typical times old, and this many seconds, all may be long
/// polls.
const STALE_TIMES: f64 = 2.0;
const MIN_STALE: f64 = 0.25;
/// The weight of each answer in the typical time.
const WEIGHT: f64 = 0.1;

#[derive(Default)]
pub(super) struct InProgress {
    /// When each started, by its id.
    started: BTreeMap<u64, Instant>,
    latest_id: u64,
    /// The latest to start among those that have had an answer that was not quick.
    latest_answered: u64,
    /// The recent mean logarithm of such answers' seconds.
    log_typical: Option<f64>,
}

impl InProgress {
    pub(super) fn count(&self) -> usize {
        self.started.len()
    }

    /// The seconds that an answer has taken of late, if not quick.
    pub(super) fn typical(&self) -> Option<f64> {
        self.log_typical.map(f64::exp)
    }

    pub(super) fn start(&mut self, now: Instant, class: Class) -> Pass {
        self.latest_id += 1;
        self.started.insert(self.latest_id, now);
        Pass { id: self.latest_id, class, started: now, count: self.count() }
    }

    /// `slow` holds the seconds of an answer that was not quick. Returns whether the request was
    /// at work: it was not if it both expired and let later ones by.
    pub(super) fn end(&mut self, pass: &Pass, slow: Option<f64>) -> bool {
        let has_worked = self.started.remove(&pass.id).is_some() || pass.id > self.latest_answered;
        if let Some(seconds) = slow.filter(|_| has_worked) {
            self.latest_answered = self.latest_answered.max(pass.id);
            let log = self.log_typical.get_or_insert(seconds.ln());
            *log += (seconds.ln() - *log) * WEIGHT;
        }
        has_worked
    }

    pub(super) fn expire(&mut self, now: Instant) {
        let expiry = self.typical_times(EXPIRY_TIMES, MIN_EXPIRY);
        while let Some(oldest) = self.started.first_entry()
            && now > *oldest.get() + expiry
            && *oldest.key() < self.latest_answered
        {
            oldest.remove();
        }
    }

    /// Whether the oldest should have ended or been overtaken by now. Then nothing is being
    /// answered slowly any more, and what is in progress may all be long polls.
    pub(super) fn is_stuck(&self, now: Instant) -> bool {
        let expiry = self.typical_times(EXPIRY_TIMES, MIN_EXPIRY);
        self.started.values().next().is_some_and(|oldest| now > *oldest + expiry)
    }

    /// Whether one more may start. If all are old, one may whatever the `limit`: they may be long
    /// polls, which only a request that overtakes them can show.
    pub(super) fn has_room(&self, now: Instant, limit: usize) -> bool {
        let is_stale =
            |newest: &Instant| now > *newest + self.typical_times(STALE_TIMES, MIN_STALE);
        self.count() < limit || self.started.values().next_back().is_some_and(is_stale)
    }

    fn typical_times(&self, times: f64, least_seconds: f64) -> Duration {
        Duration::from_secs_f64((times * self.typical().unwrap_or(0.0)).max(least_seconds))
    }
}

//! Errors raise a replica's T, and repeated ones eject it for a growing while.

use std::time::{Duration, Instant};

use super::{Failure, seconds_since};

/// One failure may be chance, and so may two.
const FAILURES_TO_EJECT: u32 = 3;
/// The pause before an ejected replica is tried again. It doubles with each trial that fails.
const FIRST_BACKOFF: Duration = Duration::from_millis(250);
const LAST_BACKOFF: Duration = Duration::from_secs(4);
/// The weight of each outcome in the error rate.
const ERROR_WEIGHT: f64 = 0.1;
/// Seconds over which the error rate fades by itself, since a replica with errors gets few
/// requests by which to show that it has recovered.
const ERROR_LIFE: f64 = 2.0;
/// T is multiplied by 1 plus this many times the error rate.
const ERROR_PENALTY: f64 = 8.0;
/// The part of the error rate that outlasts an ejection, which has already cost the replica its
/// traffic.
const KEPT_AFTER_EJECTION: f64 = 0.1;
/// A lower rate is forgotten, which spares healthy replicas an exponential for each draw.
const MIN_ERROR_RATE: f64 = 1e-3;

#[derive(Clone, Copy, Debug)]
struct Ejection {
    cause: Failure,
    since: Instant,
    backoff: Duration,
    next_trial: Instant,
}

impl Ejection {
    fn new(now: Instant, cause: Failure) -> Self {
        Self { cause, since: now, backoff: FIRST_BACKOFF, next_trial: now + FIRST_BACKOFF }
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Health {
    failures_in_a_row: u32,
    /// The error rate, and when it was that.
    errors: Option<(f64, Instant)>,
    ejection: Option<Ejection>,
}

impl Health {
    pub(crate) fn on_success(&mut self, now: Instant) {
        self.failures_in_a_row = 0;
        let kept =
            if self.ejection.take().is_some() { KEPT_AFTER_EJECTION } else { 1.0 - ERROR_WEIGHT };
        let rate = self.error_rate(now) * kept;
        self.errors = (rate > MIN_ERROR_RATE).then_some((rate, now));
    }

    pub(crate) fn on_failure(&mut self, now: Instant, cause: Failure) {
        self.errors = Some((self.error_rate(now) * (1.0 - ERROR_WEIGHT) + ERROR_WEIGHT, now));
        self.failures_in_a_row =
            self.failures_in_a_row.saturating_add(u32::from(cause != Failure::Missing));
        match &mut self.ejection {
            Some(ejection) => ejection.cause = cause,
            None if matches!(cause, Failure::Unreachable | Failure::Tls)
                || self.failures_in_a_row >= FAILURES_TO_EJECT =>
            {
                self.ejection = Some(Ejection::new(now, cause));
            }
            None => {}
        }
    }

    pub(crate) fn eject(&mut self, now: Instant, cause: Failure) {
        self.ejection.get_or_insert(Ejection::new(now, cause));
    }

    /// A request is on its way. If that is an ejected replica's trial, the next must wait longer.
    pub(crate) fn on_send(&mut self, now: Instant) {
        if let Some(ejection) = self.ejection.as_mut().filter(|e| now >= e.next_trial) {
            ejection.backoff = (ejection.backoff * 2).min(LAST_BACKOFF);
            ejection.next_trial = now + ejection.backoff;
        }
    }

    /// It has left a probe unanswered.
    pub(crate) fn on_silent(&mut self, now: Instant) {
        let ejection = self.ejection.get_or_insert(Ejection::new(now, Failure::Silent));
        ejection.cause = Failure::Silent;
    }

    /// Its agent says that its backend is silent. Asking an agent is cheap, and the backend may
    /// only be busy, so there is no backing off.
    pub(crate) fn on_stalled(&mut self, now: Instant) {
        let since = self.ejection.map_or(now, |ejection| ejection.since);
        self.ejection = Some(Ejection { since, ..Ejection::new(now, Failure::Silent) });
    }

    /// It has answered a probe, which shows nothing but that it is not silent.
    pub(crate) fn on_alive(&mut self, now: Instant) {
        if self.ejected_for() == Some(Failure::Silent) {
            self.on_success(now);
        }
    }

    pub(crate) fn ejected_for(&self) -> Option<Failure> {
        self.ejection.map(|ejection| ejection.cause)
    }

    /// Whether it is ejected, other than for a silence that is shorter than `failover_delay` so
    /// far.
    pub(crate) fn is_lost(&self, now: Instant, failover_delay: Duration) -> bool {
        self.ejection.is_some_and(|e| e.cause != Failure::Silent || now >= e.since + failover_delay)
    }

    pub(crate) fn is_due_a_trial(&self, now: Instant) -> bool {
        self.ejection.is_some_and(|ejection| now >= ejection.next_trial)
    }

    /// The factor on T.
    pub(crate) fn penalty(&self, now: Instant) -> f64 {
        1.0 + ERROR_PENALTY * self.error_rate(now)
    }

    fn error_rate(&self, now: Instant) -> f64 {
        self.errors.map_or(0.0, |(rate, at)| rate * (-seconds_since(at, now) / ERROR_LIFE).exp())
    }
}

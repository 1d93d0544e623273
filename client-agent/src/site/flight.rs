//! One attempt at one replica, from its choice to its outcome.

use std::sync::Arc;
use std::time::{Duration, Instant};

use fareway_shared::fields::ListDate;
use fareway_shared::routing::{Attempt, Failure, Outcome, Router};
use http::HeaderValue;

use super::{Replica, Site};

/// When a request to the site's own address is late; nothing is known of its speed.
const LOGICAL_LATE_AFTER: Duration = Duration::from_millis(300);

/// What is known of an attempt, before and after it has ended.
#[derive(Clone)]
pub(crate) struct Ticket {
    pub(crate) site: Arc<Site>,
    pub(crate) replica: Arc<Replica>,
    /// `None` for a request to the site's own address, which the router does not follow.
    attempt: Option<Attempt>,
}

impl Ticket {
    fn with_router<T>(
        &self,
        act: impl FnOnce(&mut Router<Arc<Replica>>, &Attempt) -> T,
    ) -> Option<T> {
        self.attempt.as_ref().map(|attempt| act(&mut self.site.state.lock().router, attempt))
    }

    /// Whether it goes to the site's own address, whose word on the list is final.
    pub(crate) fn is_confirmation(&self) -> bool {
        self.attempt.is_none()
    }

    pub(crate) fn late_after(&self) -> Duration {
        self.attempt.map_or(LOGICAL_LATE_AFTER, |attempt| attempt.late_after)
    }

    pub(crate) fn is_live(&self) -> bool {
        self.with_router(|router, attempt| router.is_live(attempt)).unwrap_or(false)
    }

    /// Whether another replica could answer soon, with no queue to lengthen.
    pub(crate) fn is_worth_hedging(&self) -> bool {
        self.with_router(|router, attempt| router.is_worth_hedging(attempt, Instant::now()))
            .unwrap_or(true)
    }

    /// Whether the replica has answered nobody for `long`.
    pub(crate) fn is_stalled(&self, long: Duration) -> bool {
        self.with_router(|router, attempt| router.is_stalled(attempt, Instant::now(), long))
            .unwrap_or(true)
    }

    /// Blames the replica for something found out after its answer.
    pub(crate) fn blame(&self, cause: Failure) {
        self.with_router(|router, attempt| router.blame(attempt, Instant::now(), cause));
    }

    /// The best rate that another replica promises, in bytes a second; infinite if not known.
    pub(crate) fn best_other_rate(&self) -> f64 {
        self.with_router(|router, attempt| router.best_other_rate(attempt)).unwrap_or(f64::INFINITY)
    }

    /// Counts a large body as on its way, and returns its place among such.
    pub(crate) fn start_transfer(&self) -> u32 {
        self.with_router(Router::start_transfer).unwrap_or(1)
    }

    pub(crate) fn finish_transfer(&self, place: u32, rate: Option<f64>) {
        self.with_router(|router, attempt| {
            router.finish_transfer(attempt, Instant::now(), place, rate)
        });
    }
}

/// An attempt in progress. Dropping it ends the attempt with no blame, so no path can leak one.
pub(crate) struct Flight {
    ticket: Ticket,
    /// The `Replica-Date` to send.
    pub(crate) date: HeaderValue,
    pub(crate) started: Instant,
    /// Whether the replica was chosen because earlier requests went there.
    pub(crate) is_held: bool,
    /// Whether the replica was in good standing when chosen.
    pub(crate) was_live: bool,
    ended: bool,
}

impl Flight {
    pub(super) fn new(
        site: &Arc<Site>,
        replica: Arc<Replica>,
        attempt: Attempt,
        date: HeaderValue,
        started: Instant,
        was_live: bool,
    ) -> Self {
        let ticket = Ticket { site: site.clone(), replica, attempt: Some(attempt) };
        Self { ticket, date, started, is_held: false, was_live, ended: false }
    }

    /// It claims to have no list, so that the answer brings the whole of the site's.
    pub(super) fn to_logical_address(site: &Arc<Site>, started: Instant) -> Self {
        let ticket = Ticket { site: site.clone(), replica: site.logical_address(), attempt: None };
        let date = ListDate::default().field();
        Self { ticket, date, started, is_held: false, was_live: true, ended: false }
    }

    pub(super) fn held(mut self) -> Self {
        self.is_held = true;
        self
    }

    pub(crate) fn ticket(&self) -> Ticket {
        self.ticket.clone()
    }

    pub(crate) fn end(&mut self, outcome: Outcome) {
        if !std::mem::replace(&mut self.ended, true) {
            self.with_router(|router, attempt| router.finish(attempt, Instant::now(), outcome));
        }
    }
}

impl std::ops::Deref for Flight {
    type Target = Ticket;

    fn deref(&self) -> &Ticket {
        &self.ticket
    }
}

impl Drop for Flight {
    fn drop(&mut self) {
        self.end(Outcome::Void);
    }
}

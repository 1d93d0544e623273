//! One attempt at one replica, from its choice to the end of its answer's body.

use std::sync::Arc;
use std::time::{Duration, Instant};

use fareway_formats::wire::Patience;
use fareway_proxy::{Error, Fault};
use fareway_routing::{Answer, Failure, Finding, Key, Outcome, Pending, Probed, Router, Timing};
use http::HeaderValue;

use super::{Pin, Reason, Replica, Site, trouble};

/// What a fault says of the replica that it was met at.
pub(crate) fn outcome_of(fault: Fault) -> Outcome {
    match fault {
        _ if fault.is_client_fault() => Outcome::Void,
        // This program is out of descriptors.
        Fault::Overloaded => Outcome::Void,
        Fault::Tls => Outcome::Failed(Failure::Tls),
        _ if fault.is_unsent() => Outcome::Failed(Failure::Unreachable),
        Fault::ResponseTimeout => Outcome::Failed(Failure::Silent),
        _ => Outcome::Failed(Failure::Broken),
    }
}

/// Refers to an attempt, also after it has ended.
#[derive(Clone)]
pub(crate) struct AttemptHandle {
    pub(crate) site: Arc<Site>,
    pub(crate) replica: Arc<Replica>,
    /// The router's record of it.
    record: fareway_routing::Attempt,
}

impl AttemptHandle {
    fn with_router<T>(&self, act: impl FnOnce(&mut Router<Arc<Replica>>) -> T) -> T {
        act(&mut self.site.state.lock().router)
    }

    pub(crate) fn key(&self) -> Key {
        self.record.key
    }

    pub(crate) fn timing(&self) -> Timing {
        self.record.timing
    }

    /// How long it may wait at its replica, if that may hand it back.
    pub(crate) fn patience(&self) -> Option<Patience> {
        self.record.patience.map(Patience)
    }

    /// Whether the router will look at what a good answer tells.
    pub(crate) fn is_sample(&self) -> bool {
        self.record.is_sample
    }

    pub(crate) fn is_live(&self) -> bool {
        self.with_router(|router| router.is_live(self.key()))
    }

    /// Whether the replica has answered anything `since`.
    pub(crate) fn is_heard(&self, since: Instant) -> bool {
        self.with_router(|router| router.is_heard(self.key(), since))
    }

    pub(crate) fn has_agent(&self) -> bool {
        self.with_router(|router| router.has_agent(self.key()))
    }

    /// Whether another replica could answer soon, with no queue to lengthen.
    pub(crate) fn has_room_elsewhere(&self, now: Instant) -> bool {
        self.with_router(|router| router.has_room_elsewhere(&self.record, now))
    }

    pub(crate) fn are_others_behind(&self, now: Instant) -> bool {
        self.with_router(|router| router.are_others_behind(&self.record, now))
    }

    /// Judges the silence of the replica, which has owed this answer `since`.
    pub(crate) fn check(&self, now: Instant, since: Instant, quiet: Duration) -> Finding {
        self.with_router(|router| router.check(self.key(), now, since, quiet))
    }

    /// Blames the replica for something found out after its answer.
    pub(crate) fn blame(&self, cause: Failure) {
        self.with_router(|router| router.blame(self.key(), Instant::now(), cause));
    }

    /// Blames the replica for a further request of this attempt's that failed.
    pub(crate) fn blame_for(&self, fault: Fault) {
        if let Outcome::Failed(cause) = outcome_of(fault) {
            self.blame(cause);
        }
    }

    /// Records a fault of the replica's, if it is a mirror.
    pub(crate) fn report(&self, reason: Reason) {
        if self.site.has_mirrors() {
            self.site.mirrors(|mirrors| mirrors.on_fault(&self.replica.url, reason));
        }
    }

    /// Whether its replica has other requests of ours in flight.
    pub(crate) fn has_company(&self) -> bool {
        self.with_router(|router| {
            router.loads().any(|(other, count)| count > 1 && other.url == self.replica.url)
        })
    }

    /// Ejects the replica if it has never answered well.
    pub(crate) fn eject_if_unproven(&self, cause: Failure) {
        self.with_router(|router| router.eject_if_unproven(self.key(), Instant::now(), cause));
    }

    /// The best rate that another replica promises, in bytes a second; infinite if not known.
    pub(crate) fn best_other_rate(&self) -> f64 {
        self.with_router(|router| router.best_other_rate(self.key(), Instant::now()))
    }

    /// Counts a large body as on its way.
    pub(crate) fn start_transfer(&self) -> Option<Pending> {
        self.with_router(|router| router.start_transfer(self.key(), Instant::now()))
    }

    pub(crate) fn finish_transfer(&self, body: &Pending, rate: Option<f64>) {
        self.with_router(|router| router.finish_transfer(self.key(), Instant::now(), body, rate));
    }
}

/// An attempt in progress. Dropping it ends the attempt with no blame, so no path can leak one.
pub(crate) struct Attempt {
    handle: AttemptHandle,
    /// The `Replica-Date` to send.
    pub(crate) date: HeaderValue,
    pub(crate) started: Instant,
    /// Whether the replica was chosen because earlier requests went there.
    pub(crate) is_pinned: bool,
    /// Whether those were of the client's session. Another replica would treat the client as logged
    /// out, which is worse than an error, so only a replica that is gone is left.
    pub(crate) is_in_session: bool,
    /// Whether it goes to the site's own address, whose list overrules any replica's.
    pub(crate) is_confirmation: bool,
    /// Whether its draw found ejected replicas that are due a probe.
    pub(crate) has_probes_due: bool,
    ended: bool,
}

impl Attempt {
    pub(super) fn new(
        site: &Arc<Site>,
        replica: Arc<Replica>,
        record: fareway_routing::Attempt,
        date: HeaderValue,
        started: Instant,
    ) -> Self {
        Self {
            handle: AttemptHandle { site: site.clone(), replica, record },
            date,
            started,
            is_pinned: false,
            is_in_session: false,
            is_confirmation: false,
            has_probes_due: false,
            ended: false,
        }
    }

    pub(super) fn pinned(mut self, pin: Pin) -> Self {
        self.is_in_session = pin == Pin::Session;
        self.is_pinned = true;
        self
    }

    pub(crate) fn handle(&self) -> AttemptHandle {
        self.handle.clone()
    }

    /// Takes the head of a good answer. The attempt goes on until its body ends.
    pub(crate) fn on_head(&self, answer: &Answer) {
        self.on_head_at(Instant::now(), answer);
    }

    pub(crate) fn on_head_at(&self, now: Instant, answer: &Answer) {
        self.with_router(|router| router.on_head(&self.record, now, answer));
    }

    /// Ends an attempt that has been handed back, for a backend that is busy or `is_stalled`.
    pub(crate) fn on_hand_back(&mut self, answer: &Answer, is_stalled: bool) {
        let now = Instant::now();
        self.with_router(|router| {
            router.on_hand_back(&self.record, now, answer);
            if is_stalled {
                router.on_probe(self.key(), now, Probed::Stalled);
            }
        });
        self.end(Outcome::Void);
    }

    /// Ends an attempt whose answer has no body to wait for.
    pub(crate) fn end_at_head(&mut self, answer: &Answer) {
        self.on_head(answer);
        self.end(Outcome::Completed(answer.seconds));
    }

    /// Ends an attempt that has had no answer.
    pub(crate) fn fail(&mut self, error: &Error) {
        if error.fault == Fault::Tls {
            trouble::set(&mut self.site.state.lock().troubles.tls, &self.replica.url, error.tls);
        }
        self.end(outcome_of(error.fault));
    }

    pub(crate) fn end(&mut self, outcome: Outcome) {
        if !self.ended {
            self.end_at(Instant::now(), outcome);
        }
    }

    pub(crate) fn end_at(&mut self, now: Instant, outcome: Outcome) {
        let outcome = match outcome {
            // A few of these in a row would eject the replica.
            Outcome::Failed(Failure::Broken | Failure::ErrorStatus) if self.is_in_session => {
                Outcome::Void
            }
            outcome => outcome,
        };
        if !std::mem::replace(&mut self.ended, true) {
            self.with_router(|router| router.finish(&self.record, now, outcome));
        }
    }
}

impl std::ops::Deref for Attempt {
    type Target = AttemptHandle;

    fn deref(&self) -> &AttemptHandle {
        &self.handle
    }
}

impl Drop for Attempt {
    fn drop(&mut self) {
        self.end(Outcome::Void);
    }
}

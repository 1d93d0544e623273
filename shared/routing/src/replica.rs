//! All that a client knows of one replica.

use std::time::{Duration, Instant};

use super::costs::Cost;
use super::health::Health;
use super::predictive::{Common, Estimate, Predictive};
use super::throughput::Throughput;
use super::waits::{FIRST_LIMIT, FIRST_QUICK_LIMIT, Waits};
use super::window::Window;
use super::{
    Answer, Class, Doubt, Estimator, Failure, Finding, Liveness, MAX_TIME, Outcome, Pending,
    RESOLUTION, seconds_since,
};
use fareway_formats::wire::Profile;

/// A replica that answers its probe is forgiven its silence, if it owes no more than this many
/// answers: they may be long polls. More suggest a live front before a dead application.
const MAX_FORGIVEN: u32 = 2;
/// Each second that an answer is overdue counts for this many in T, with hints and without.
const HINTED_SILENCE: f64 = 2.0;
const BARE_SILENCE: f64 = 1.0;
/// The T of a replica that has yet to answer grows with this power of its requests, so that it
/// gets only a few at a time.
const RAMP: i32 = 4;
/// A probe may need TCP and TLS set up, so it gets this many round trips.
const PROBE_ROUND_TRIPS: f64 = 4.0;
/// The most seconds that a probe gets for those, or to wait for a worker.
const MAX_PROBE_DELAY: f64 = 4.0;
/// Seconds of silence that are normal for a replica whose distance is not known.
const UNKNOWN_DISTANCE: f64 = 0.4;
/// How far the quickest time gives way to the present with each answer.
const QUICKEST_DRIFT: f64 = 0.02;
/// The factor on the price of a replica outside the client's zone. It is used once those inside take
/// this many times as long.
const FAR_PRICE: f64 = 3.0;

/// The requests sent since a replica's last answer. One that has stalled gives no samples, so its
/// silence must count by itself.
#[derive(Clone, Copy, Debug)]
struct Silence {
    /// When the first of their answers was due, and the seconds that that request should take.
    due: Instant,
    expected: f64,
    requests: u32,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Replica {
    pub(crate) health: Health,
    pub(crate) window: Window,
    pub(crate) predictive: Predictive,
    pub(crate) throughput: Throughput,
    pub(crate) liveness: Liveness,
    waits: Waits,
    silence: Option<Silence>,
    /// About the least seconds that the head of any answer takes.
    quickest: Option<f64>,
    price: Option<f64>,
    /// Its T, where that is worked out apart from its answers.
    pub(crate) told: Option<f64>,
    /// Whether it is known to run a server agent that can hand requests back.
    pub(crate) takes_offers: bool,
    pub(crate) requests: u64,
    pub(crate) is_far: bool,
    /// Whether it has started since its last answer, and until when it has been warming up since then.
    pub(crate) is_cold: bool,
    warm_at: Option<Instant>,
}

impl Replica {
    pub(crate) fn new(is_cold: bool) -> Self {
        Self { is_cold, ..Self::default() }
    }

    /// `expected` is the seconds that the request would take with nothing else in progress.
    pub(crate) fn on_send(
        &mut self,
        now: Instant,
        class: Class,
        expected: f64,
        common: &mut Common,
    ) -> Pending {
        self.requests += 1;
        common.probe_budget.earn(1);
        self.health.on_send(now);
        let due = now + Duration::from_secs_f64(expected.min(MAX_TIME));
        let requests = self.silence.map_or(0, |silence| silence.requests).saturating_add(1);
        let first = self.silence.filter(|silence| silence.due <= due);
        self.silence =
            Some(Silence { requests, ..first.unwrap_or(Silence { due, expected, requests }) });
        self.predictive.on_send(now, class, common)
    }

    pub(crate) fn on_head(
        &mut self,
        now: Instant,
        pending: &Pending,
        answer: &Answer,
        common: &mut Common,
    ) {
        self.health.on_success(now);
        if std::mem::take(&mut self.is_cold) {
            self.warm_at = Some(now + common.warm_up);
        }
        self.on_load(now, pending, answer, common);
        for waits in [&mut self.waits, &mut common.waits] {
            waits.add(pending.class, seconds_since(pending.sent, now));
        }
        if let Some(seconds) = answer.seconds.map(|seconds| seconds.max(RESOLUTION)) {
            let drifted = self.quickest.map(|old| old + (seconds - old) * QUICKEST_DRIFT);
            self.quickest = Some(seconds.min(drifted.unwrap_or(seconds)));
        }
    }

    /// Takes no more from a good answer than that the replica lives.
    pub(crate) fn on_unmeasured_head(&mut self, now: Instant) {
        self.health.on_success(now);
        self.on_heard(now);
    }

    fn on_heard(&mut self, now: Instant) {
        self.liveness.on_heard(now);
        self.silence = None;
    }

    /// Takes the price and the load from an answer, or from a request's handing back.
    pub(crate) fn on_load(
        &mut self,
        now: Instant,
        pending: &Pending,
        answer: &Answer,
        common: &mut Common,
    ) {
        self.on_heard(now);
        self.price = answer.price.or(self.price);
        if let Some(hint) = &answer.hint {
            self.takes_offers = hint.outlook.is_some();
        }
        self.predictive.on_head(now, pending, answer.seconds, answer.hint.as_ref(), common);
    }

    pub(crate) fn on_end(
        &mut self,
        now: Instant,
        pending: &Pending,
        outcome: Outcome,
        common: &mut Common,
    ) {
        let seconds = if let Outcome::Completed(seconds) = outcome { seconds } else { None };
        self.predictive.on_end(now, pending, seconds, common);
        match outcome {
            Outcome::Completed(_) => {
                let whole = seconds_since(pending.sent, now).max(seconds.unwrap_or(0.0));
                self.window.add(whole.max(RESOLUTION));
            }
            Outcome::Failed(cause) => {
                self.is_cold |= cause == Failure::Unreachable;
                self.health.on_failure(now, cause);
            }
            Outcome::Void => {}
        }
        if self.predictive.in_flight() == 0 {
            self.silence = None;
        }
    }

    pub(crate) fn on_profile(&mut self, now: Instant, profile: &Profile) {
        // The list has the load only of an agent that is new enough.
        self.takes_offers |= profile.busy.is_some();
        self.predictive.on_profile(now, profile);
    }

    /// The seconds past which its silence is abnormal, for a request of `class`.
    pub(crate) fn silence_limit(&self, class: Class, is_quick: bool, common: &Common) -> f64 {
        let is_early = is_quick || self.is_probed_for_free();
        let first = if is_early { FIRST_QUICK_LIMIT } else { FIRST_LIMIT };
        let least = if self.has_answered() { 0.0 } else { UNKNOWN_DISTANCE };
        self.waits.limit_within(&common.waits, class, first).max(least)
    }

    /// Whether no web server would see a probe: an agent answers it, or its attempts are tunnels.
    pub(crate) fn is_probed_for_free(&self) -> bool {
        self.has_agent() || self.told.is_some()
    }

    /// Judges its silence, and ejects it if it is dead.
    pub(crate) fn check(
        &mut self,
        now: Instant,
        since: Instant,
        quiet: Duration,
        common: &mut Common,
    ) -> Finding {
        let round_trip = self.predictive.distance().or(self.quickest).unwrap_or(0.0);
        let delay = |seconds: f64| Duration::from_secs_f64(seconds.min(MAX_PROBE_DELAY));
        let probe_timeout = delay(PROBE_ROUND_TRIPS * round_trip);
        let mut doubt = Doubt { since, quiet, probe_timeout, may_probe: true };
        let is_paid = !self.is_probed_for_free();
        if is_paid {
            let budget = &common.probe_budget;
            doubt.quiet = budget.stretch(quiet);
            doubt.may_probe = !self.liveness.is_probed(since) || budget.has_savings();
            // It may work on a probe as on any request, once it has a worker free.
            let for_work = if common.waits.is_empty() { Duration::ZERO } else { doubt.quiet };
            let for_a_worker = delay(self.predictive.longest_queue(now, common));
            doubt.probe_timeout = probe_timeout.max(for_work).max(for_a_worker);
        }
        let finding = self.liveness.check(now, doubt);
        if is_paid && matches!(finding, Finding::Probe(_)) {
            common.probe_budget.spend();
        }
        if finding == Finding::Dead {
            self.health.on_silent(now);
        }
        finding
    }

    /// Takes the answer to a probe.
    pub(crate) fn on_probe(&mut self, now: Instant, answer: Probed, common: &mut Common) {
        if answer != Probed::Unreached {
            self.liveness.on_heard(now);
        }
        match answer {
            Probed::Alive => {
                self.health.on_alive(now);
                self.silence = self.silence.filter(|silence| silence.requests > MAX_FORGIVEN);
            }
            Probed::Stalled => self.health.on_stalled(now),
            Probed::Refused | Probed::Unreached if self.is_probed_for_free() => {}
            Probed::Refused | Probed::Unreached => common.probe_budget.refund(),
        }
    }

    pub(crate) fn set_price(&mut self, price: f64) {
        self.price = Some(price);
    }

    /// As its site has set it.
    pub(crate) fn listed_price(&self) -> f64 {
        self.price.unwrap_or(1.0)
    }

    /// As this client goes by it.
    pub(crate) fn price(&self) -> f64 {
        self.listed_price() * if self.is_far { FAR_PRICE } else { 1.0 }
    }

    pub(crate) fn is_warming(&self, now: Instant) -> bool {
        self.warm_at.is_some_and(|at| now < at)
    }

    pub(crate) fn is_live(&self) -> bool {
        self.health.ejected_for().is_none()
    }

    pub(crate) fn has_agent(&self) -> bool {
        self.takes_offers || self.predictive.is_hinted()
    }

    pub(crate) fn has_answered(&self) -> bool {
        self.quickest.is_some() || self.told.is_some()
    }

    /// The estimate from what is known of this replica itself, if anything is.
    pub(crate) fn measured(&self, now: Instant, basis: &Basis<'_>) -> Option<Estimate> {
        match basis.estimator {
            _ if self.told.is_some() => self.told.map(Estimate::plain),
            Estimator::Predictive => self.predictive.predict(now, &basis.cost, basis.common),
            Estimator::Window(_) => self.window.mean.map(Estimate::plain),
        }
    }

    /// The estimate to route by: what was `measured` or else a guess, raised for silence and
    /// for errors.
    pub(crate) fn estimate(
        &self,
        now: Instant,
        basis: &Basis<'_>,
        measured: Option<Estimate>,
    ) -> Estimate {
        let mut estimate = measured.unwrap_or_else(|| {
            let position = f64::from(self.predictive.in_flight() + 1);
            let time =
                basis.typical * position.powi(RAMP) * self.predictive.by_capacity(basis.common);
            Estimate { time, ..Estimate::plain(basis.typical) }
        });
        // Its caches fill only with use. So it counts as typical, for one request at a time.
        if self.is_warming(now) {
            let position = f64::from(self.predictive.in_flight() + 1);
            estimate.time = estimate.time.min(basis.typical * position);
        }
        match (basis.common.tolerance, measured) {
            (0.0, _) => {}
            (_, Some(_)) => self.predictive.tolerate(&mut estimate, basis.common),
            // It must still get only a few requests at a time.
            (tolerance, None) => {
                estimate.tolerance = tolerance * (estimate.time / basis.typical).max(1.0)
            }
        }
        if let (Some(silence), Estimator::Predictive) = (self.silence, basis.estimator) {
            // That a query is slow says little of how long an image would take.
            let bearing = (estimate.forecast.alone / silence.expected).min(1.0);
            let weight = if self.predictive.is_hinted() { HINTED_SILENCE } else { BARE_SILENCE };
            estimate.time += weight * bearing * seconds_since(silence.due, now);
        }
        let penalty = self.health.penalty(now);
        estimate.time *= penalty;
        estimate.tolerance *= penalty;
        estimate
    }
}

/// What an estimate rests on besides the replica.
pub(crate) struct Basis<'a> {
    pub(crate) estimator: Estimator,
    pub(crate) common: &'a Common,
    /// The cost of the request in question.
    pub(crate) cost: Cost,
    /// The T of a replica that nothing is known of.
    pub(crate) typical: f64,
}

/// What a probe found.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Probed {
    /// Something answered.
    Alive,
    /// A server agent answered that its backend does not.
    Stalled,
    /// The machine is there but takes no new connection, as when a server finishes its requests
    /// before it stops.
    Refused,
    /// No connection could be made.
    Unreached,
}

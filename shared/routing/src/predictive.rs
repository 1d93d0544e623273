//! The default estimate of T: distance, plus this request's own time, plus what the replica's
//! other work will add.
//!
//! With a server agent's hints the three are known apart, and the last counts everybody's
//! requests. Without them, a baseline stands for the distance and only our requests count.
//! Bad news is not believed for ever: unless confirmed, it fades toward the replica's best.
//!
//! The constants were chosen in the simulator, on the tuning half of its drawn scenarios.

mod common;
mod estimate;

use std::time::Instant;

pub(crate) use self::common::Common;
pub(crate) use self::estimate::Estimate;
use super::baseline::Baseline;
use super::contention::MAX_SLOTS;
use super::costs::{Cost, Costs};
use super::level::{Level, Signs};
use super::model::Model;
use super::reported::Reported;
use super::{Class, Pending, seconds_since};
use fareway_formats::wire::{LoadHint, Profile};

/// Seconds added to every T. Finer differences are noise, which k would magnify past any price.
const JITTER: f64 = 0.001;
/// The variance of the logarithm of a round trip.
const DISTANCE_VARIANCE: f32 = 0.1;
/// In standard errors, how far below a first figure for a slowness it may fade.
const FIRST_OPTIMISM: f32 = 2.0;
/// The weight of each hint in the counts seen, and in the slowness.
const SEEN_WEIGHT: f64 = 0.1;
const REPORTED_WEIGHT: f32 = 0.9;
/// Requests in progress that are taken to be other clients' before any are seen.
const MIN_SEEN: f64 = 0.05;
/// How far the best figures give way to the present with each answer.
const BEST_DRIFT: f32 = 0.02;
/// Bad news fades over this many service times, and up to this many times more while confirmed.
const FADE_SERVICE_TIMES: f64 = 10.0;
const MAX_FADE_FACTOR: f64 = 4.0;
/// It also takes this many draws.
const FADING_DRAWS: f64 = 10.0;
/// The least seconds over which it fades, and the rise in a logarithm that is bad news.
const MIN_FADE_SECONDS: f64 = 0.25;
const BAD_NEWS: f32 = 0.4;
/// The weight of each hint in the scale of service times.
const SCALE_WEIGHT: f32 = 0.2;
/// Below this freshness, what was told no longer holds.
const STALE: f64 = 0.1;
/// A request was held up if it took this many times its usual time, plus this many seconds. That is
/// remembered for this many seconds.
const HELD_UP_RATIO: f64 = 3.0;
const HELD_UP_MARGIN: f64 = 0.03;
const HELD_UP_LIFE: f64 = 300.0;
/// Busy workers are silent for up to this many times the cost of the most expensive class.
const MAX_QUEUED_SLOWEST: f64 = 3.0;

#[derive(Clone, Debug, Default)]
pub(crate) struct Predictive {
    model: Model,
    /// Taken off each time before the model learns from it.
    baseline: Baseline,
    reported: Option<Reported>,
    /// Whether its last answer had a hint.
    is_hinted: bool,
    /// The capacity that the list gave.
    listed_capacity: Option<f64>,
    /// The logarithm of the part of an answer's time that the replica did not account for.
    distance: Level,
    /// The mean numbers of requests in progress that hints have reported: ours, and other clients'.
    own_seen: f64,
    foreign_seen: f64,
    /// The least that the logarithms of slowness and of distance have been of late.
    best: Option<[f32; 2]>,
    /// Seconds over which bad news fades.
    fade_seconds: f64,
    /// When it was last measured, and the count of draws then.
    measured: Option<(Instant, u64)>,
}

impl Predictive {
    pub(crate) fn in_flight(&self) -> u32 {
        self.model.in_flight.count(true)
    }

    pub(crate) fn is_hinted(&self) -> bool {
        self.is_hinted
    }

    /// The seconds of a round trip, where hints have told it apart.
    pub(crate) fn distance(&self) -> Option<f64> {
        self.is_hinted.then(|| f64::from(self.distance.value().exp()))
    }

    /// The seconds of every answer that its costs leave out, where no hint tells the distance.
    pub(crate) fn baseline(&self) -> f64 {
        self.baseline.seconds()
    }

    pub(crate) fn on_send(&mut self, now: Instant, class: Class, common: &mut Common) -> Pending {
        self.model.start(now, class, &mut common.costs)
    }

    /// Takes what the list says. A hint that still holds is better.
    pub(crate) fn on_profile(&mut self, now: Instant, profile: &Profile) {
        self.listed_capacity = profile.capacity;
        if self.reported.is_none_or(|reported| reported.freshness(now) < STALE) {
            self.reported = Reported::by_list(now, profile, self.foreign_part()).or(self.reported);
        }
    }

    /// Records the head of an answer, which took `seconds` if that is known.
    pub(crate) fn on_head(
        &mut self,
        now: Instant,
        pending: &Pending,
        seconds: Option<f64>,
        hint: Option<&LoadHint>,
        common: &mut Common,
    ) {
        let Some(hint) = hint else {
            let usual = common.costs.known(pending.class);
            let usual = usual.map(|cost| self.baseline.seconds() + self.alone(&cost, common));
            if seconds
                .zip(usual)
                .is_some_and(|(seconds, usual)| seconds > HELD_UP_RATIO * usual + HELD_UP_MARGIN)
            {
                common.held_up = Some(now);
            }
            seconds.into_iter().for_each(|seconds| self.baseline.add(seconds));
            // One answer from a cache on the way does not make a replica a bare one.
            if self.reported.is_some_and(|reported| reported.freshness(now) < STALE)
                && seconds.is_some()
            {
                self.reported = None;
                self.is_hinted = false;
            }
            return;
        };
        let own = self.model.in_flight.count_others(pending, false);
        let foreign = hint.busy.saturating_sub(own);
        self.own_seen += (f64::from(hint.busy - foreign) - self.own_seen) * SEEN_WEIGHT;
        self.foreign_seen += (f64::from(foreign) - self.foreign_seen) * SEEN_WEIGHT;
        self.reported = Some(Reported::by_hint(now, hint, own, self.foreign_part()));
        let Some(seconds) = seconds else { return };
        self.measure(now, common, |this, common| {
            let distance = (seconds - hint.spent).max(0.0) + JITTER;
            this.distance.add(distance.ln() as f32, DISTANCE_VARIANCE, Signs::BOTH);
            this.learn_cost(pending.class, hint, common);
        });
        self.is_hinted = true;
    }

    /// Learns from the replica's own figure for a request of `class` alone. Unlike its mean
    /// service time, that does not depend on which requests it happens to get.
    fn learn_cost(&mut self, class: Class, hint: &LoadHint, common: &mut Common) {
        let cost = hint.outlook.map_or(Some(hint.service), |outlook| outlook.cost);
        let waits = hint.outlook.map(|outlook| outlook.waits);
        let log_cost = cost.map(|cost| cost.ln() as f32);
        let log_service = hint.service.ln() as f32;
        let usual = common.costs.known(class).filter(|usual| !usual.is_long && waits != Some(true));
        let by_cost = usual.zip(log_cost).map(|(usual, log_cost)| log_cost - usual.log);
        let by_service = log_service + *common.scale.get_or_insert(-log_service);
        let old = self.model.slowness.value();
        let slowness = match by_cost {
            _ if !self.is_hinted => by_cost.unwrap_or(by_service),
            Some(new) => old + (new - old) * REPORTED_WEIGHT,
            None => old,
        };
        common.scale = common.scale.map(|scale| scale + (slowness - by_service) * SCALE_WEIGHT);
        self.model.take_slowness(slowness, class, log_cost, waits, &mut common.costs);
    }

    /// Ends a request, which took `seconds` with its body if that says anything of the replica.
    pub(crate) fn on_end(
        &mut self,
        now: Instant,
        pending: &Pending,
        seconds: Option<f64>,
        common: &mut Common,
    ) {
        match seconds.filter(|_| !self.is_hinted) {
            Some(seconds) => self.measure(now, common, |this, common| {
                let work = seconds - this.baseline.seconds();
                this.model.end(now, pending, Some(work), &mut common.costs);
            }),
            None => self.model.end(now, pending, None, &mut common.costs),
        }
    }

    /// Lets `learn` take a sample, which counts for more the further the old figures had faded.
    fn measure(
        &mut self,
        now: Instant,
        common: &mut Common,
        learn: impl FnOnce(&mut Self, &mut Common),
    ) {
        let faded = self.faded(now, common);
        self.model.slowness.loosen(faded[0].powi(2));
        self.distance.loosen(faded[1].powi(2));
        learn(self, common);
        let levels = [self.model.slowness.value(), self.distance.value()];
        let optimism = FIRST_OPTIMISM * self.model.slowness.standard_error();
        let best = self.best.get_or_insert([levels[0] - optimism, levels[1]]);
        for (best, level) in best.iter_mut().zip(levels) {
            *best = level.min(*best + (level - *best) * BEST_DRIFT);
        }
        let bad_news = levels[0] - best[0] + levels[1] - best[1];
        let best_time = f64::from(common.costs.at_work().mean * best[0].exp());
        let least = (FADE_SERVICE_TIMES * best_time).max(MIN_FADE_SECONDS);
        self.fade_seconds = match bad_news > BAD_NEWS {
            true if faded[0] + faded[1] > BAD_NEWS / 2.0 => self.fade_seconds * 2.0,
            true => self.fade_seconds,
            false => least,
        }
        .clamp(least, least * MAX_FADE_FACTOR);
        self.measured = Some((now, common.draws));
    }

    /// By how much the logarithms of slowness and distance have faded toward their best. That
    /// takes draws as well as time, or a client that seldom asks would test bad news every time.
    fn faded(&self, now: Instant, common: &Common) -> [f32; 2] {
        let (Some((at, draws)), Some(best)) = (self.measured, self.best) else { return [0.0; 2] };
        let skipped = (common.draws - draws) as f64 / FADING_DRAWS;
        let age = skipped.min(seconds_since(at, now) / self.fade_seconds) as f32;
        let part = age / (age + 1.0 / (1.0 + age));
        [(self.model.slowness.value() - best[0]) * part, (self.distance.value() - best[1]) * part]
    }

    /// The part of its load that other clients bring; all of it, until we have seen our own there.
    fn foreign_part(&self) -> f64 {
        1.0 - self.own_seen / (self.own_seen + self.foreign_seen + MIN_SEEN)
    }

    fn alone(&self, cost: &Cost, common: &Common) -> f64 {
        self.model.alone(cost, &common.costs, self.model.slowness.value())
    }

    /// The seconds for which all its workers could be taken, if the site's requests have been seen
    /// to wait for workers. Even a probe may go unanswered for that long.
    pub(crate) fn longest_queue(&self, now: Instant, common: &Common) -> f64 {
        let is_seen = common.held_up.is_some_and(|at| seconds_since(at, now) < HELD_UP_LIFE);
        let slowest = common.costs.long.slowest() * self.model.slowness.value().exp().max(1.0);
        if is_seen {
            MAX_QUEUED_SLOWEST * (self.baseline.seconds() + f64::from(slowest))
        } else {
            0.0
        }
    }

    /// How many requests it is taken to serve at once.
    fn slots(&self, costs: &Costs) -> f32 {
        let told = self.reported.filter(|_| self.is_hinted).map(|reported| reported.slots() as f32);
        told.unwrap_or_else(|| self.model.cautious_contention(costs).slots).min(MAX_SLOTS)
    }

    fn capacity(&self) -> Option<f64> {
        self.listed_capacity.or_else(|| self.reported?.capacity)
    }

    /// The logarithm of its slowness, as measured or else as the list implies.
    fn slowness(&self, common: &Common) -> Option<f32> {
        if self.measured.is_some() {
            return Some(self.model.slowness.value());
        }
        Some(self.reported?.service.ln() as f32 + common.scale?)
    }

    /// Whether it can be judged with no request of ours.
    pub(crate) fn is_profiled(&self) -> bool {
        self.reported.is_some() || self.listed_capacity.is_some()
    }
}

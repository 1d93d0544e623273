//! What the times of its requests show of one server. Both agents learn by this: a server agent
//! from everyone's requests, and a client agent from its own, where no server agent tells it.
//!
//! A request is taken to need its class's cost, times the server's slowness, times what the
//! requests that overlap it add under the server's contention model.

use std::time::Instant;

use super::contention::Contention;
use super::contention_model::{ContentionModel, Counts, Discipline, Overlap};
use super::costs::{Cost, Costs};
use super::in_flight::{InFlight, Pending};
use super::level::{Level, Signs};
use super::{Class, RESOLUTION, seconds_since};

/// A sum of costs comes near its mean once it has this many terms for each unit of variance.
const SUM_SCATTER: f32 = 2.0;
/// From this variance of their logarithms on, costs differ enough to change the order of ending.
const VARIED: f32 = 0.45;
/// A request that had fewer than this many at once, itself included, was as good as alone.
const LONE: f32 = 2.0;
/// The variance of the logarithm of a slowness that has not been measured.
const FIRST_VARIANCE: f32 = 4.0;
/// The variance by which that wanders in one service time, and the most between two samples.
const WANDER: f64 = 0.001;
const MAX_WANDER: f64 = 0.1;
/// Within this many service times of the last sample, it is taken not to wander at all.
const STEADY: f64 = 20.0;
/// A request of no known class that is off by this many standard deviations is of a new kind.
const NEW_KIND_DEVIATIONS: f32 = 2.0;
/// How far a wait is judged by the costs of the requests ahead, and not by their count.
const BY_COST: f32 = 0.8;
/// The least that a sample counts toward its class, however long it queued.
const MIN_WEIGHT: f32 = 0.01;
/// What a long poll counts toward its class: one that is answered at once is no new kind.
const WAITING_WEIGHT: f32 = 0.2;
/// The variance of a slowness that a server agent has told.
const REPORTED_VARIANCE: f32 = 0.05;
/// The most that a told cost counts as being off its class's, as a logarithm.
const REPORTED_OUTLIER: f32 = 1.0;

/// The expected time of one more request, in seconds.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Forecast {
    /// With nothing else in progress.
    pub(crate) alone: f64,
    /// What the requests in progress add to that.
    pub(crate) wait: f64,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Model {
    pub(crate) in_flight: InFlight,
    /// The logarithm of a request's time alone, over its cost.
    pub(crate) slowness: Level,
    /// Absent until the server has had two requests at once, since it is large.
    contention: Option<Box<Contention>>,
    /// The model under which the slowness has been learned.
    contention_model: Option<ContentionModel>,
    learned: Option<Instant>,
    /// The id of the last to be sent, among the requests that have ended.
    latest_ended: u64,
}

impl Model {
    pub(crate) fn has_learned(&self) -> bool {
        self.learned.is_some()
    }

    pub(crate) fn proven_contention(&self, costs: &Costs) -> ContentionModel {
        let counts_long = costs.long.do_work();
        let proven = self.contention.as_ref().map(|contention| contention.proven(counts_long));
        proven.unwrap_or(ContentionModel::sharing(f32::INFINITY, counts_long))
    }

    /// The model to route by. A server that has never had two requests at once is taken to have one slot.
    pub(crate) fn cautious_contention(&self, costs: &Costs) -> ContentionModel {
        let counts_long = costs.long.do_work();
        let cautious = self.contention.as_ref().map(|contention| contention.cautious(counts_long));
        cautious.unwrap_or(ContentionModel::sharing(1.0, counts_long))
    }

    /// The logarithm of how much likelier its times are if long requests hold slots.
    pub(crate) fn evidence_of_work(&self) -> f32 {
        self.contention.as_ref().map_or(0.0, |contention| contention.evidence_of_work())
    }

    pub(crate) fn start(&mut self, now: Instant, class: Class, costs: &mut Costs) -> Pending {
        let second = costs.long.second();
        let long_after = costs.long.threshold() / second;
        let found = self.in_flight.find_long_one(now, long_after, self.latest_ended);
        if found.is_some() {
            // Requests of its class have been counted as short until now, which has skewed the
            // scores.
            self.contention.iter_mut().for_each(|contention| contention.forget());
        }
        if let Some((class, age)) = found.or_else(|| self.in_flight.oldest_long(now)) {
            costs.on_lasting(class, age * second);
        }
        self.in_flight.start(now, class, costs)
    }

    /// Ends a request, and learns from its time if it has one.
    pub(crate) fn end(
        &mut self,
        now: Instant,
        pending: &Pending,
        seconds: Option<f64>,
        costs: &mut Costs,
    ) {
        let queue = Some(self.proven_contention(costs))
            .filter(|contention_model| contention_model.discipline == Discipline::Queue);
        let (counts, in_queue) = self.in_flight.end(now, pending, queue);
        let is_overtaken = pending.id < self.latest_ended;
        self.latest_ended = self.latest_ended.max(pending.id);
        let Some(seconds) = seconds else { return };
        let log_time = seconds.max(RESOLUTION).ln() as f32;
        if !costs.overall(true).is_known() {
            costs.long.calibrate(1.0);
            costs.add(pending.class, log_time, 1.0, None);
        }
        let cost = costs.of(pending.class);
        let usual = cost.log.exp();
        // Among a few requests that scatter widely, the typical sum is well under the mean one.
        let typical = |with_long: bool| {
            let any = costs.overall(with_long);
            let count = counts.at_start[usize::from(with_long)];
            let part = count / (count + SUM_SCATTER * any.variance);
            (any.log + (any.mean.ln() - any.log) * part).exp()
        };
        let overlap = Overlap {
            counts,
            costs_vary: costs.at_work().variance > VARIED,
            relative_cost: [false, true].map(|with_long| typical(with_long) / usual),
            is_long: cost.is_long,
        };
        // The cost of a long class that has never ended is only a lower bound.
        if cost.is_known() || !cost.is_long {
            self.learn_contention(now, log_time - cost.log, &overlap);
        }

        let contention_model = self.adopt_contention(costs);
        let stretch = contention_model.stretch(&overlap);
        let log_alone = match in_queue {
            Some(waited) if waited < seconds => (seconds - waited).max(RESOLUTION).ln() as f32,
            _ => log_time - stretch.ln(),
        };
        // The time of a request that mostly queued is that of the requests before it.
        let queued = if contention_model.discipline == Discipline::Queue {
            1.0 - 1.0 / stretch
        } else {
            0.0
        };
        let variance = cost.variance + queued * queued * costs.overall(true).variance.max(1.0);
        // A long poll lasts until its event comes, whatever the server's speed.
        let is_waiting = overlap.is_long && !contention_model.counts_long;
        // What is far off and of no known class is a new kind of request, not a change of speed.
        let is_new_kind = costs.known(pending.class).is_none()
            && (log_alone - cost.log - self.slowness.value()).abs()
                > NEW_KIND_DEVIATIONS * cost.variance.sqrt();
        if !(is_waiting || is_new_kind) || !self.has_learned() {
            // Quick requests end first and slow ones last, which would look like changes of speed.
            let signs = Signs { of_rise: !is_overtaken, of_fall: counts.on_average[0] < LONE };
            self.learn_slowness(now, log_alone - cost.log, variance, signs, costs);
        }
        if is_waiting {
            return costs.add(
                pending.class,
                log_time + costs.long.second().ln(),
                WAITING_WEIGHT,
                None,
            );
        }
        let log_cost = log_alone - self.slowness.value();
        costs.long.calibrate(self.slowness.value().exp());
        // Queueing says nothing of what a request costs.
        let weight = (1.0 - queued).powi(2);
        costs.add(pending.class, log_cost, weight.max(MIN_WEIGHT), None);
    }

    /// Takes the logarithms of a slowness that was told, and of a request's time alone at it.
    pub(crate) fn take_slowness(
        &mut self,
        log: f32,
        class: Class,
        alone: Option<f32>,
        waits: Option<bool>,
        costs: &mut Costs,
    ) {
        self.slowness = Level::guess(log, REPORTED_VARIANCE);
        let Some(alone) = alone else { return };
        // What is told is a mean already, so a figure that lies far off is a mistake.
        let usual = costs.known(class).filter(Cost::is_known).map_or(alone - log, |cost| cost.log);
        costs.long.calibrate(self.slowness.value().exp());
        costs.add(
            class,
            (alone - log).clamp(usual - REPORTED_OUTLIER, usual + REPORTED_OUTLIER),
            1.0,
            waits,
        );
    }

    /// The proven model. A new one explains the same times by another slowness.
    fn adopt_contention(&mut self, costs: &Costs) -> ContentionModel {
        let contention_model = self.proven_contention(costs);
        let differs = |old: ContentionModel| {
            old.discipline != contention_model.discipline || old.slots != contention_model.slots
        };
        if self.contention_model.replace(contention_model).is_some_and(differs)
            && let Some(contention) = &self.contention
        {
            self.slowness.revise(contention.slowness(contention_model.counts_long));
        }
        contention_model
    }

    fn learn_contention(&mut self, now: Instant, slowness: f32, overlap: &Overlap) {
        if self.contention.is_none() && overlap.counts.on_average[1] > 1.0 {
            let contention = self.contention.insert(Box::default());
            if let Some(learned) = self.learned {
                let alone = Overlap { counts: Counts::ALONE, is_long: false, ..*overlap };
                contention.on_sample(learned, self.slowness.value(), &alone);
            }
        }
        if let Some(contention) = &mut self.contention {
            contention.on_sample(now, slowness, overlap);
        }
    }

    fn learn_slowness(
        &mut self,
        now: Instant,
        sample: f32,
        variance: f32,
        signs: Signs,
        costs: &Costs,
    ) {
        let Some(last) = self.learned.replace(now) else {
            self.slowness = Level::guess(0.0, FIRST_VARIANCE);
            return self.slowness.add(sample, variance, signs);
        };
        let requests_ago = seconds_since(last, now) / self.service(costs);
        self.slowness.loosen((WANDER * (requests_ago - STEADY)).clamp(0.0, MAX_WANDER) as f32);
        self.slowness.add(sample, variance, signs);
    }

    /// The mean seconds that a request which holds a slot takes alone.
    pub(crate) fn service(&self, costs: &Costs) -> f64 {
        f64::from(costs.at_work().mean * self.slowness.value().exp())
    }

    /// The seconds that a request of this cost takes alone, at a slowness of `exp(slowness)`.
    pub(crate) fn alone(&self, cost: &Cost, costs: &Costs, slowness: f32) -> f64 {
        if costs.is_waiting(cost) {
            return f64::from(cost.mean / costs.long.second());
        }
        f64::from(cost.mean * slowness.exp())
    }

    /// The time of one more request of this cost, at a slowness of `exp(slowness)`, among all
    /// that are in flight but `except`. The server is taken to have at least `min_slots`, unless it has
    /// proven to have fewer.
    pub(crate) fn forecast(
        &self,
        now: Instant,
        cost: &Cost,
        costs: &Costs,
        slowness: f32,
        min_slots: f32,
        except: Option<&Pending>,
    ) -> Forecast {
        let mut contention_model = self.cautious_contention(costs);
        if self.proven_contention(costs).slots.is_infinite() {
            contention_model.slots = contention_model.slots.max(min_slots);
        }
        let alone = self.alone(cost, costs, slowness);
        let others = match except {
            Some(pending) => self.in_flight.count_others(pending, contention_model.counts_long),
            None => self.in_flight.count(contention_model.counts_long),
        };
        let excess = contention_model.excess(others as f32 + 1.0);
        let wait = match contention_model.discipline {
            _ if excess == 0.0 => 0.0,
            Discipline::Queue => {
                let slowness = slowness.exp();
                let by_count = excess * costs.overall(contention_model.counts_long).mean;
                let by_cost = self.in_flight.backlog(now, contention_model, slowness, except);
                f64::from(
                    slowness * (by_count + (by_cost.unwrap_or(by_count) - by_count) * BY_COST),
                )
            }
            Discipline::Share => alone * f64::from(excess),
        };
        Forecast { alone, wait }
    }
}

#[cfg(test)]
mod tests;

//! Works out T from what has been learned of a replica.

use std::time::Instant;

use super::{Common, JITTER, Predictive};
use crate::contention_model::Discipline;
use crate::costs::Cost;
use crate::model::{BY_COST, Forecast};
use crate::reported::Reported;

/// The power of a replica's capacity by which its T is divided while its load cannot be seen. At
/// the default k, that makes chances proportional to capacity.
const CAPACITY_POWER: f64 = 1.0 / 6.0;
/// How many times its length a wait weighs in T: one that our own requests cause, and one that is
/// told of other clients'. The first is surer, and often stands for more that cannot be seen.
const OWN_WAIT_WEIGHT: f64 = 5.0;
const FOREIGN_WAIT_WEIGHT: f64 = 3.0;
/// The least that it weighs, for the most expensive requests.
const MIN_WAIT_WEIGHT: f64 = 0.4;
/// With no hints, T is this much higher once our requests fill every slot.
const FULL_PENALTY: f64 = 0.3;
/// In standard errors, how far a slowness is given the benefit of the doubt.
const OPTIMISM: f32 = 0.8;
/// A smaller standard error earns no optimism, which would only skew the shares of equal replicas.
const MIN_STANDARD_ERROR: f32 = 0.1;
/// Over this many draws, a replica's report that it is slower than the others is forgotten.
const FORGIVING_DRAWS: f32 = 200.0;
/// A client that cannot see a replica's load is wholly blind once the site's use times this is 1.
const BLIND_PER_USE: f64 = 1.5;
/// The part of a replica's lead in speed that a wholly blind client disregards.
const LEVELLING: f64 = 0.6;

/// T, and what it is made of.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Estimate {
    /// Seconds: the true expectation, with the distance in `alone`.
    pub(crate) forecast: Forecast,
    pub(crate) distance: f64,
    /// T. Joining a queue also delays those behind, so waiting is weighed above its own length:
    /// clients that each minimised only their own time would run the fastest server nearly full.
    pub(crate) time: f64,
    /// What the site's tolerance adds to T in the rule.
    pub(crate) tolerance: f64,
    /// By how much T, with the tolerance, grows with each second of waiting.
    pub(crate) wait_weight: f64,
    /// The part of the replica's load that other clients bring, and that is thus uncertain.
    pub(crate) foreign_part: f64,
}

impl Estimate {
    /// An estimate with nothing behind it.
    pub(crate) fn plain(time: f64) -> Self {
        let forecast = Forecast { alone: time, wait: 0.0 };
        Self { forecast, distance: 0.0, time, tolerance: 0.0, wait_weight: 1.0, foreign_part: 1.0 }
    }

    /// T as the rule takes it.
    pub(crate) fn with_tolerance(&self) -> f64 {
        self.time + self.tolerance
    }
}

impl Predictive {
    /// The estimate for one more request of this cost; `None` if nothing is known of its speed.
    pub(crate) fn predict(&self, now: Instant, cost: &Cost, common: &Common) -> Option<Estimate> {
        if common.costs.is_waiting(cost) {
            return Some(self.predict_waiting(cost, common));
        }
        let faded = self.faded(now, common);
        let Some(reported) = self.reported.filter(|_| self.is_hinted || self.measured.is_none())
        else {
            self.measured?;
            let optimism =
                OPTIMISM * (self.model.slowness.standard_error() - MIN_STANDARD_ERROR).max(0.0);
            let slowness = self.model.slowness.value() - faded[0] - optimism;
            let mut forecast = self.model.forecast(now, cost, &common.costs, slowness, None);
            forecast.alone += JITTER;
            // Most of the queue cannot be seen, so what can be seen of it weighs more.
            let queues =
                self.model.cautious_contention(&common.costs).discipline == Discipline::Queue;
            let wait_weight = weigh_wait(OWN_WAIT_WEIGHT, queues, cost, common);
            let fullness =
                FULL_PENALTY * f64::from(self.model.use_of_slots(&common.costs).min(1.0));
            let baseline = self.baseline.seconds();
            let time = baseline + forecast.alone * (1.0 + fullness) + wait_weight * forecast.wait;
            forecast.alone += baseline;
            return Some(Estimate { forecast, time, wait_weight, ..Estimate::plain(time) });
        };
        // A replica that misjudged itself early on needs requests to find that out.
        let skipped = self.measured.map_or(0, |(_, draws)| common.draws - draws) as f32;
        let forgiven = skipped / (skipped + FORGIVING_DRAWS);
        let slowness = self
            .slowness(common)
            .map(|slowness| slowness - faded[0].max(forgiven * (slowness - common.slowness)));
        let alone = slowness
            .filter(|_| common.costs.overall(true).is_known())
            .map_or(reported.service, |log| f64::from(cost.mean * log.exp()));
        let distance = match self.is_hinted {
            true => f64::from((self.distance.value() - faded[1]).exp()),
            false => common.distance.map_or(JITTER, |log| f64::from(log.exp())),
        };
        let freshness = reported.freshness(now);
        let own = self.own_load(now, &reported, slowness.unwrap_or(0.0).exp());
        let wait = reported.wait(now, freshness, alone, own, common.site_use);

        // Every client that cannot see the load would make for the fastest replica. So the busier
        // the site, the more such a client goes by capacity and the less by speed.
        let blindness = (1.0 - freshness) * (BLIND_PER_USE * common.site_use).min(1.0);
        let lead = slowness.map_or(0.0, |log| f64::from(common.slowness - log));
        let levelled = alone * (LEVELLING * blindness * lead).exp();
        let by_capacity = self.by_capacity(common, if self.is_hinted { blindness } else { 1.0 });
        let foreign_part = self.foreign_part();
        let weight = OWN_WAIT_WEIGHT + (FOREIGN_WAIT_WEIGHT - OWN_WAIT_WEIGHT) * foreign_part;
        let wait_weight =
            by_capacity * weigh_wait(weight, reported.queue().is_some(), cost, common);
        Some(Estimate {
            forecast: Forecast { alone: distance + alone, wait },
            distance,
            time: (distance + levelled) * by_capacity + wait_weight * wait,
            tolerance: 0.0,
            wait_weight,
            foreign_part,
        })
    }

    /// Adds the site's tolerance to an estimate. That hides differences in distance and speed, but
    /// must not hide a queue, so a proven one raises it to as much as double. A queue that is only
    /// feared counts for no more than its length, or shares would move as the fear fades.
    pub(crate) fn tolerate(&self, estimate: &mut Estimate, common: &Common) {
        let tolerance = common.tolerance;
        let wait = estimate.forecast.wait;
        if self.reported.is_some_and(|reported| reported.capacity.is_some()) {
            let typical = estimate.distance + f64::from(common.costs.at_work().mean);
            // With the tolerance in the scale, waits of a few milliseconds do not move shares.
            let scale = FOREIGN_WAIT_WEIGHT * wait + typical + tolerance;
            let per_wait = tolerance * FOREIGN_WAIT_WEIGHT / scale;
            estimate.tolerance = tolerance + per_wait * wait;
            estimate.wait_weight += per_wait;
        } else {
            estimate.tolerance = tolerance;
            estimate.time -= (estimate.wait_weight - 1.0) * wait;
            estimate.wait_weight = 1.0;
        }
    }

    /// A request that only waits lasts as long anywhere. Such requests are spread by their number,
    /// which also does no harm if they turn out to work after all.
    fn predict_waiting(&self, cost: &Cost, common: &Common) -> Estimate {
        let alone = self.alone(cost, common);
        let others = self.model.in_flight.count(true) - self.model.in_flight.count(false);
        let time = alone * f64::from(others + 1) * self.by_capacity(common, 1.0);
        Estimate { time: time + self.distance().unwrap_or(0.0), ..Estimate::plain(alone) }
    }

    /// Our requests in flight, counted as typical ones.
    fn own_load(&self, now: Instant, reported: &Reported, slowness: f32) -> f64 {
        let in_flight = &self.model.in_flight;
        let count = f64::from(in_flight.count(false));
        let backlog = reported
            .queue()
            .and_then(|contention_model| in_flight.backlog(now, contention_model, slowness, None));
        match backlog.filter(|&backlog| backlog > 0.0) {
            Some(backlog) => {
                count
                    + (reported.as_typical((backlog * slowness).into()) - count)
                        * f64::from(BY_COST)
            }
            None => count,
        }
    }

    /// The factor on T that gives a replica its capacity's share, applied as far as `part`.
    pub(crate) fn by_capacity(&self, common: &Common, part: f64) -> f64 {
        let smallness = self.capacity().map_or(0.0, |capacity| common.capacity - capacity.ln());
        (CAPACITY_POWER * part * smallness).exp()
    }
}

/// The weight of waiting for a request of this cost. Where requests `queue`, an expensive one minds
/// that less, so that the expensive ones line up at fast replicas and leave the others clear for
/// the cheap.
fn weigh_wait(weight: f64, queue: bool, cost: &Cost, common: &Common) -> f64 {
    let cheapness = f64::from(common.costs.at_work().mean / cost.log.exp()).min(1.0);
    if queue { (weight * cheapness).max(MIN_WAIT_WEIGHT) } else { weight }
}

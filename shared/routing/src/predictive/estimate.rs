//! Works out T from what has been learned of a replica.

use std::time::Instant;

use super::{Common, JITTER, Predictive};
use crate::contention_model::Discipline;
use crate::costs::Cost;
use crate::model::Forecast;

/// The power of a replica's capacity by which its T is divided while only the list tells of it. At
/// the default k, that makes chances proportional to capacity.
const CAPACITY_POWER: f64 = 1.0 / 6.0;
/// How many times its length a wait weighs in T: in a queue, and where requests share the processors.
const QUEUE_WEIGHT: f64 = 8.0;
const SHARING_WEIGHT: f64 = 3.5;
/// The part of that for a wait that other clients cause. Our own requests are surer, and often stand
/// for more that cannot be seen.
const FOREIGN_PART_WEIGHT: f64 = 0.6;
/// The least that a queue weighs, for the most expensive requests.
const MIN_WAIT_WEIGHT: f64 = 0.4;
/// Over this many draws, a replica's report that it is slower than the others is forgotten.
const FORGIVING_DRAWS: f32 = 200.0;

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
    /// By how much T grows with each second of waiting.
    pub(crate) wait_weight: f64,
    /// The part of the replica's load that other clients bring, and that is thus uncertain.
    pub(crate) foreign_part: f64,
    /// The further seconds of waiting that the replica suspects, and that its equals give no reason for.
    pub(crate) doubted_wait: f64,
}

impl Estimate {
    /// An estimate with nothing behind it.
    pub(crate) fn plain(time: f64) -> Self {
        let forecast = Forecast { alone: time, wait: 0.0 };
        Self {
            forecast,
            distance: 0.0,
            time,
            tolerance: 0.0,
            wait_weight: 1.0,
            foreign_part: 1.0,
            doubted_wait: 0.0,
        }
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
            let slowness = self.model.slowness.value() - faded[0];
            let mut forecast =
                self.model.forecast(now, cost, &common.costs, slowness, common.slots, None);
            let queues =
                self.model.cautious_contention(&common.costs).discipline == Discipline::Queue;
            let wait_weight = weigh_wait(queues, 0.0, cost, common);
            forecast.alone += self.baseline.seconds() + JITTER;
            let time = forecast.alone + wait_weight * forecast.wait;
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
        let own = self.model.in_flight.count(false);
        let wait = reported.with_at_least(common.slots.into()).wait(freshness, alone, own);

        let by_capacity = if self.is_hinted { 1.0 } else { self.by_capacity(common) };
        let foreign_part = self.foreign_part();
        let wait_weight = by_capacity * weigh_wait(reported.queues(), foreign_part, cost, common);
        Some(Estimate {
            forecast: Forecast { alone: distance + alone, wait },
            distance,
            time: (distance + alone) * by_capacity + wait_weight * wait,
            tolerance: 0.0,
            wait_weight,
            foreign_part,
            doubted_wait: reported.wait(freshness, alone, own) - wait,
        })
    }

    /// Adds the site's tolerance to an estimate. A queue that is only suspected then counts for no more
    /// than its length, or shares would move as the suspicion fades.
    pub(crate) fn tolerate(&self, estimate: &mut Estimate, common: &Common) {
        estimate.tolerance = common.tolerance;
        if self.reported.is_none_or(|reported| reported.capacity.is_none()) {
            estimate.time -= (estimate.wait_weight - 1.0) * estimate.forecast.wait;
            estimate.wait_weight = 1.0;
        }
    }

    /// A request that only waits lasts as long anywhere. Such requests are spread by their number,
    /// which also does no harm if they turn out to work after all.
    fn predict_waiting(&self, cost: &Cost, common: &Common) -> Estimate {
        let alone = self.alone(cost, common);
        let others = self.model.in_flight.count(true) - self.model.in_flight.count(false);
        let time = alone * f64::from(others + 1) * self.by_capacity(common);
        Estimate { time: time + self.distance().unwrap_or(0.0), ..Estimate::plain(alone) }
    }

    /// The factor on T that gives a replica its capacity's share.
    pub(crate) fn by_capacity(&self, common: &Common) -> f64 {
        let smallness = self.capacity().map_or(0.0, |capacity| common.capacity - capacity.ln());
        (CAPACITY_POWER * smallness).exp()
    }
}

/// The weight of waiting for a request of this cost. Where requests `queue`, an expensive one minds
/// that less, so that the expensive ones line up at fast replicas and leave the others clear for
/// the cheap.
fn weigh_wait(queue: bool, foreign_part: f64, cost: &Cost, common: &Common) -> f64 {
    let sureness = 1.0 + (FOREIGN_PART_WEIGHT - 1.0) * foreign_part;
    let cheapness = f64::from(common.costs.at_work().mean / cost.log.exp()).min(1.0);
    match queue {
        true => (QUEUE_WEIGHT * sureness * cheapness).max(MIN_WAIT_WEIGHT),
        false => SHARING_WEIGHT * sureness,
    }
}

//! A server agent's view of its backend, from which it makes the hints that clients route by.

use std::time::{Duration, Instant};

use super::contention_model::Discipline;
use super::costs::{Cost, Costs};
use super::model::{Forecast, Model};
use super::rate_limit::RateLimit;
use super::waits::{FIRST_LIMIT, Waits};
use super::{Class, Pending, seconds_since};
use fareway_formats::wire::{LoadHint, Outlook, Profile};

/// The usual number in progress is averaged over about this many service times.
const USUAL_MEMORY: f64 = 10.0;
/// This many requests at once are taken for a queue, unless the backend is known to serve more.
const MANY: u32 = 8;

/// Learns from every client's requests, however many: with a rate limit on that, busy servers with
/// mixed costs were a fifth slower in simulation.
#[derive(Default)]
pub struct BackendModel {
    costs: Costs,
    model: Model,
    waits: Waits,
    /// The mean number of requests at work of late, and as of when.
    usual: Option<(f64, Instant)>,
    /// The forecast of the last hint, which serves again past the limit.
    forecast: Option<Forecast>,
    forecasts: RateLimit,
}

impl BackendModel {
    /// Counts a request as sent to the backend.
    pub fn start(&mut self, now: Instant, class: Class) -> Pending {
        self.usual = Some((self.usual(now), now));
        let pending = self.model.start(now, class, &mut self.costs);
        self.costs.long.judge(self.model.evidence_of_work());
        pending
    }

    /// Ends a request. `seconds` is what the backend took over it, body included, if that is known.
    pub fn end(&mut self, now: Instant, pending: &Pending, seconds: Option<f64>) {
        self.usual = Some((self.usual(now), now));
        self.model.end(now, pending, seconds, &mut self.costs);
    }

    /// Notes how long a request waited for the head of its answer.
    pub fn on_wait(&mut self, pending: &Pending, waited: Duration) {
        self.waits.add(pending.class, waited.as_secs_f64());
    }

    /// The wait past which the backend's silence is abnormal, for a request of `class`.
    pub fn silence_limit(&self, class: Class) -> Duration {
        Duration::from_secs_f64(self.waits.limit(class, FIRST_LIMIT))
    }

    /// The mean seconds that a request takes alone; `None` before the first has ended.
    pub fn service(&self) -> Option<f64> {
        self.model.has_learned().then(|| self.model.service(&self.costs))
    }

    /// How many requests' worth of work the backend does at once; `None` until it has slowed.
    pub fn slots(&self) -> Option<u32> {
        Some(self.model.proven_contention(&self.costs).slots)
            .filter(|slots| slots.is_finite())
            .map(|s| s as u32)
    }

    /// The requests in progress that hold a slot or await one.
    pub fn busy(&self) -> u32 {
        self.model.in_flight.count(self.model.cautious_contention(&self.costs).counts_long)
    }

    /// Whether it is so busy that a client with no list should get that first.
    pub fn is_busy(&self) -> bool {
        self.busy() >= MANY.max(self.slots().unwrap_or(0))
    }

    /// The mean of [`busy`](Self::busy) of late.
    pub fn usual(&self, now: Instant) -> f64 {
        let (Some((usual, at)), Some(service)) = (self.usual, self.service()) else {
            return self.busy().into();
        };
        let elapsed = seconds_since(at, now);
        let weight = elapsed / (elapsed + USUAL_MEMORY * service);
        usual + (f64::from(self.busy()) - usual) * weight
    }

    /// Requests a second that the backend can carry; `None` until it has been seen to slow.
    pub fn capacity(&self) -> Option<f64> {
        Some(f64::from(self.slots()?) / self.service()?)
    }

    /// What a list should say of this backend.
    pub fn profile(&self, now: Instant) -> Profile {
        let capacity = self.capacity();
        let service = self.service();
        Profile { capacity, service, busy: Some(self.usual(now)), price: None }
    }

    /// The seconds that the requests in progress would add to one more of `class`.
    pub fn wait(&self, now: Instant, class: Class) -> f64 {
        if !self.model.has_learned() {
            return 0.0;
        }
        let slowness = self.model.slowness.value();
        self.model.forecast(now, &self.costs.of(class), &self.costs, slowness, 1.0, None).wait
    }

    /// The hint for the answer to a request of `class`, which has `spent` seconds here. If the
    /// request is still `pending`, it is left out. `None` before the first request has ended.
    pub fn hint(
        &mut self,
        now: Instant,
        class: Class,
        spent: f64,
        pending: Option<&Pending>,
    ) -> Option<LoadHint> {
        let service = self.service()?;
        let model = &self.model;
        let costs = &self.costs;
        let contention_model = model.cautious_contention(&self.costs);
        let slowness = model.slowness.value();
        self.forecast.take_if(|_| self.forecasts.take(now));
        let forecast = *self.forecast.get_or_insert_with(|| {
            model.forecast(
                now,
                &costs.overall(contention_model.counts_long),
                costs,
                slowness,
                1.0,
                pending,
            )
        });
        let shares = contention_model.discipline != Discipline::Queue;
        let outlook = Outlook {
            cost: costs
                .known(class)
                .filter(Cost::is_known)
                .map(|cost| model.alone(&cost, costs, slowness)),
            wait: if shares { forecast.wait / forecast.alone * service } else { forecast.wait },
            step: service / f64::from(contention_model.slots),
            room: contention_model.slots as u32,
            shares,
            waits: costs.is_waiting(&costs.of(class)),
        };
        Some(LoadHint {
            tolerance: 0.0,
            spent,
            service,
            busy: pending.map_or(self.busy(), |p| {
                model.in_flight.count_others(p, contention_model.counts_long)
            }),
            usual: self.usual(now).round() as u32,
            slots: self.slots(),
            outlook: Some(outlook),
        })
    }
}

#[cfg(test)]
mod tests;

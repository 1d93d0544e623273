//! What the agent measures of its own load. Every stage that responds to load reads it here.

mod admission;
mod claim;
mod concurrency;
mod cpu;
mod fair_queue;
mod gate;
mod gauge;
mod host;
mod latency;
mod link;
mod meter;
mod queue;
mod readings;
mod window;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

pub(crate) use claim::{Claim, Priority};
pub(crate) use cpu::Cpu;
use fareway_formats::wire::LoadHint;
use fareway_proxy::Traffic;
use fareway_routing::Class;
pub(crate) use gate::{Entry, Gate, Permit};
pub(crate) use gauge::{Figures, Gauge};
pub(crate) use host::{Calibration, Host, HostGuard};
pub(crate) use latency::{Counts as LatencyCounts, Latency};
#[cfg(test)]
pub(crate) use link::Bucket;
pub(crate) use link::{Lane, Link, PAGE_BYTES, Pacer, slice_of};
pub(crate) use meter::{Event, Meter};
use parking_lot::Mutex;
pub(crate) use queue::{Queue, QueueGuard};
pub use readings::{Monitor, Readings};

/// The highest utilisation reported, so that a monitor's infinity cannot reach the wire.
const MAX_UTILISATION: f64 = 1e3;
/// The default of `--queue-time` for the backend. It is long, so that a burst is served; shedding
/// shortens it.
const BACKEND_QUEUE_TIME: Duration = Duration::from_secs(10);
/// Seconds. A wait at the gate of this long counts as a backend in full use.
const FULL_AT_WAIT: f64 = 0.25;

/// The measurements that all workers share.
pub(crate) struct Load {
    pub(crate) traffic: Traffic,
    pub(crate) meter: Meter,
    pub(crate) latency: Latency,
    /// The same times, in the coarser buckets of the metrics.
    pub(crate) answers: fareway_support::status::Answers,
    pub(crate) queue: Arc<Queue>,
    pub(crate) gate: Arc<Gate>,
    /// Present with `--bandwidth-cap`.
    pub(crate) link: Option<Link>,
    pub(crate) readings: Mutex<Readings>,
    /// Requests a second, from `--capacity`.
    stated_capacity: Mutex<Option<f64>>,
    /// Whether the gate's evidence has confirmed that the queue's estimate is of a real limit.
    is_capacity_seen: AtomicBool,
}

impl Load {
    /// `bandwidth_cap` is in bytes a second.
    pub(crate) fn new(
        traffic: Traffic,
        queue_time: Option<Duration>,
        bandwidth_cap: Option<f64>,
    ) -> Self {
        Self {
            traffic,
            meter: Meter::default(),
            latency: Latency::default(),
            answers: Default::default(),
            queue: Arc::default(),
            gate: Arc::new(Gate::new(queue_time.unwrap_or(BACKEND_QUEUE_TIME))),
            link: bandwidth_cap.map(|cap| Link::new(cap, queue_time)),
            readings: Mutex::default(),
            stated_capacity: Mutex::default(),
            is_capacity_seen: false.into(),
        }
    }

    pub(crate) fn on_tick(&self) {
        self.gate.on_tick();
        // The estimate alone can take a change to slower work for a limit.
        let is_seen = self.queue.capacity().is_some()
            && (self.is_capacity_seen.load(Relaxed) || self.gate.shows_slowing());
        self.is_capacity_seen.store(is_seen, Relaxed);
    }

    /// Bytes a second.
    pub(crate) fn bandwidth_cap(&self) -> Option<f64> {
        self.link.as_ref().map(|link| link.cap)
    }

    /// 1 while the link has room for full versions, down to 0.
    pub(crate) fn link_throttle(&self, now: Instant) -> f64 {
        self.link.as_ref().map_or(1.0, |link| link.throttle(now))
    }

    /// Whether output has run so far ahead of the cap that versions are being lightened.
    pub(crate) fn is_link_congested(&self, now: Instant) -> bool {
        self.link_throttle(now) < 1.0
    }

    pub(crate) fn stated_capacity(&self) -> Option<f64> {
        *self.stated_capacity.lock()
    }

    pub(crate) fn set_stated_capacity(&self, capacity: Option<f64>) {
        *self.stated_capacity.lock() = capacity;
    }

    /// Requests a second that the replica can carry, as stated or else as its queueing shows.
    pub(crate) fn capacity(&self) -> Option<f64> {
        let seen = || self.queue.capacity().filter(|_| self.is_capacity_seen.load(Relaxed));
        self.stated_capacity().or_else(seen)
    }

    /// How many requests the backend takes before they queue, as seen or as its capacity implies.
    pub(crate) fn slots(&self) -> Option<f64> {
        let implied = || Some((self.stated_capacity()? * self.queue.service()?).ceil());
        let limit = || Some(self.gate.state().limit? as f64);
        self.queue.slots().map(f64::from).or_else(implied).or_else(limit)
    }

    /// The backend's utilisation or, if more, how long requests wait for it.
    pub(crate) fn backend_pressure(&self) -> f64 {
        self.backend_utilisation().max(self.gate.state().proven_wait() / FULL_AT_WAIT)
    }

    /// The backend's pressure or, if more, the reading of a monitor that the operator has chosen.
    pub(crate) fn pressure_besides_link(&self) -> f64 {
        let backend = self.backend_pressure();
        let readings = self.readings.lock();
        let chosen = readings.0.iter().filter(|(name, _)| *name != Readings::BANDWIDTH);
        chosen.map(|(_, reading)| *reading).fold(backend, f64::max).min(MAX_UTILISATION)
    }

    /// The requests that await an answer, at the backend or at the gate.
    pub(crate) fn waiting(&self) -> u32 {
        self.queue.waiting() + self.gate.state().queued as u32
    }

    /// The seconds that the work in progress and at the gate would add to a request of `class`.
    pub(crate) fn wait(&self, class: Class) -> f64 {
        self.queue.wait(class) + self.gate.state().wait
    }

    /// The hint for the answer to a request that `arrived` then; `None` until one has ended.
    pub(crate) fn hint(
        &self,
        class: Class,
        arrived: Instant,
        own: Option<&QueueGuard>,
    ) -> Option<LoadHint> {
        let mut hint = self.queue.hint(class, arrived, own)?;
        let gate = self.gate.state();
        hint.busy += gate.queued as u32;
        hint.usual += gate.queued as u32;
        hint.outlook.iter_mut().for_each(|outlook| outlook.wait += gate.wait);
        Some(hint)
    }

    fn backend_utilisation(&self) -> f64 {
        self.capacity().map_or(0.0, |capacity| self.meter.rates().requests / capacity)
    }

    /// How much of the replica's scarcest resource is in use; 0 if there is no telling.
    pub(crate) fn utilisation(&self) -> f64 {
        self.known_utilisation().max(self.backend_utilisation()).min(MAX_UTILISATION)
    }

    /// The same, leaving out a capacity that is only estimated.
    pub(crate) fn known_utilisation(&self) -> f64 {
        let backend = self.stated_capacity().map_or(0.0, |_| self.backend_utilisation());
        self.readings.lock().0.values().copied().fold(backend, f64::max).min(MAX_UTILISATION)
    }
}

#[cfg(test)]
impl Load {
    pub(crate) fn idle(bandwidth_cap: Option<f64>) -> Arc<Self> {
        Arc::new(Self::new(Traffic::new(1), None, bandwidth_cap))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn busy_processors_are_pressure_and_a_busy_link_is_not() {
        let load = Load::idle(Some(1e6));
        load.readings.lock().0.insert(Readings::BANDWIDTH.into(), 0.9);
        assert_eq!(load.pressure_besides_link(), 0.0);
        load.readings.lock().0.insert(Readings::CPU.into(), 0.7);
        assert_eq!(load.pressure_besides_link(), 0.7);
    }
}

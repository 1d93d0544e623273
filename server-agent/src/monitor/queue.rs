//! The requests that await the backend, and what their times show of its speed and capacity.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

use fareway_shared::fields::LoadHint;
use fareway_shared::proxy::{Exchange, Reply};
use fareway_shared::routing::QueueMonitor;
use parking_lot::Mutex;

/// So many requests at once are taken for a queue, unless the backend is known to serve more.
const CROWD: u32 = 8;

#[derive(Default)]
pub(crate) struct Queue {
    waiting: AtomicU32,
    learned: Mutex<Learned>,
}

#[derive(Default)]
struct Learned {
    monitor: QueueMonitor,
    /// The recent mean time to an answer, queueing included.
    recent: f64,
    /// While lighter versions make the replica look quick, its service time from before.
    full_service: Option<f64>,
}

/// A request's place in the queue, given up when dropped.
pub(crate) struct Place<'a> {
    queue: &'a Queue,
    position: u32,
    entered: Instant,
}

impl Queue {
    pub(crate) fn enter(&self) -> Place<'_> {
        Place {
            queue: self,
            position: self.waiting.fetch_add(1, Relaxed) + 1,
            entered: Instant::now(),
        }
    }

    pub(crate) fn waiting(&self) -> u32 {
        self.waiting.load(Relaxed)
    }

    pub(crate) fn is_crowded(&self) -> bool {
        self.waiting() >= CROWD && self.shape().0.is_none_or(|slots| self.waiting() >= slots)
    }

    pub(crate) fn set_degraded(&self, degraded: bool) {
        let mut learned = self.learned.lock();
        learned.full_service =
            learned.full_service.or(learned.monitor.model.service()).filter(|_| degraded);
    }

    /// Whether one more request would wait in the backend for longer than `limit`.
    pub(crate) fn is_longer_than(&self, limit: Duration) -> bool {
        let (waiting, limit) = (self.waiting(), limit.as_secs_f64());
        let Learned { monitor: QueueMonitor { model, .. }, recent, .. } = &*self.learned.lock();
        let service = model.service().unwrap_or(0.0);
        // Parked long polls also make the count high, so actual answers must bear it out.
        service * (model.slowdown(f64::from(waiting + 1)) - 1.0) > limit && *recent > limit / 2.0
    }

    /// The hint for a response that took `spent`; `None` until the backend has answered once.
    pub(crate) fn hint(&self, spent: Duration) -> Option<LoadHint> {
        let learned = self.learned.lock();
        let hint = learned.monitor.hint(spent.as_secs_f64(), self.waiting())?;
        Some(LoadHint { service: hint.service.max(learned.full_service.unwrap_or(0.0)), ..hint })
    }

    /// The requests that the backend serves at once, if known, and the seconds that each takes.
    pub(crate) fn shape(&self) -> (Option<u32>, Option<f64>) {
        let model = &self.learned.lock().monitor.model;
        (model.slots(), model.service())
    }

    /// Recent seconds to an answer, while any request is waiting for one.
    pub(crate) fn recent_time(&self) -> f64 {
        if self.waiting() > 0 { self.learned.lock().recent } else { 0.0 }
    }

    /// Requests a second, once the backend has been seen to queue.
    pub(crate) fn capacity(&self) -> Option<f64> {
        let (slots, service) = self.shape();
        Some(f64::from(slots?) / service?)
    }
}

impl Place<'_> {
    /// Leaves with an answer. Its time is learned from, unless it is an error's, which may be
    /// quick, or includes an upload, which the client paces.
    pub(crate) fn leave(self, exchange: &Exchange, reply: &Reply) {
        if !exchange.has_body() && !reply.response.status().is_server_error() {
            let now = Instant::now();
            let seconds = (now - self.entered).saturating_sub(reply.connecting).as_secs_f64();
            let mut learned = self.queue.learned.lock();
            learned.monitor.on_sample(now, self.position, seconds);
            learned.recent += (seconds - learned.recent) * 0.1;
        }
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        self.queue.waiting.fetch_sub(1, Relaxed);
    }
}

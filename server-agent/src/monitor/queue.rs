//! The requests that await the backend, and what their times show of its speed and capacity.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

use fareway_shared::fields::LoadHint;
use fareway_shared::proxy::{Exchange, Reply};
use fareway_shared::routing::QueueModel;
use parking_lot::Mutex;

/// Seconds that the usual number in progress is averaged over.
const USUAL_MEMORY: f64 = 1.0;

#[derive(Default)]
pub(crate) struct Queue {
    waiting: AtomicU32,
    learned: Mutex<Learned>,
}

#[derive(Default)]
struct Learned {
    model: QueueModel,
    usual: f64,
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

    pub(crate) fn on_tick(&self, elapsed: f64, degraded: bool) {
        let mut learned = self.learned.lock();
        learned.usual +=
            (f64::from(self.waiting()) - learned.usual) * super::weight(elapsed, USUAL_MEMORY);
        learned.full_service =
            learned.full_service.or(learned.model.service()).filter(|_| degraded);
    }

    /// Whether one more request would wait in the backend for longer than `limit`.
    pub(crate) fn is_longer_than(&self, limit: Duration) -> bool {
        let (waiting, limit) = (self.waiting(), limit.as_secs_f64());
        let Learned { model, recent, .. } = &*self.learned.lock();
        let service = model.service().unwrap_or(0.0);
        // Parked long polls also make the count high, so actual answers must bear it out.
        service * (model.slowdown(f64::from(waiting + 1)) - 1.0) > limit && *recent > limit / 2.0
    }

    /// The hint for a response that took `spent`; `None` until the backend has answered once.
    pub(crate) fn hint(&self, spent: Duration) -> Option<LoadHint> {
        let learned = self.learned.lock();
        Some(LoadHint {
            spent: spent.as_secs_f64(),
            service: learned.model.service()?.max(learned.full_service.unwrap_or(0.0)),
            busy: self.waiting(),
            usual: learned.usual.round() as u32,
            slots: learned.model.slots(),
        })
    }

    /// Requests a second, once the backend has been seen to queue.
    pub(crate) fn capacity(&self) -> Option<f64> {
        let model = &self.learned.lock().model;
        Some(f64::from(model.slots()?) / model.service()?)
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
            learned.model.on_sample(now, self.position, seconds);
            learned.recent += (seconds - learned.recent) * 0.1;
        }
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        self.queue.waiting.fetch_sub(1, Relaxed);
    }
}

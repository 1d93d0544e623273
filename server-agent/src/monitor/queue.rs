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
    ticked: Option<Instant>,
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

    pub(crate) fn on_tick(&self, now: Instant) {
        let mut learned = self.learned.lock();
        let elapsed = learned.ticked.replace(now).map_or(0.0, |at| (now - at).as_secs_f64());
        learned.usual +=
            (f64::from(self.waiting()) - learned.usual) * super::weight(elapsed, USUAL_MEMORY);
    }

    /// The hint for a response that took `spent`; `None` until the backend has answered once.
    pub(crate) fn hint(&self, spent: Duration) -> Option<LoadHint> {
        let learned = self.learned.lock();
        Some(LoadHint {
            spent: spent.as_secs_f64(),
            service: learned.model.service()?,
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
            self.queue.learned.lock().model.on_sample(now, self.position, seconds);
        }
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        self.queue.waiting.fetch_sub(1, Relaxed);
    }
}

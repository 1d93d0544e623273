//! A server's own view of its queue, from which it makes the hints that clients route by.

use std::time::Instant;

use super::{QueueModel, seconds_since};
use crate::fields::LoadHint;

/// The usual number in progress is averaged over about this many service times.
const USUAL_MEMORY: f64 = 10.0;
/// In service times, how long old samples keep their weight. A slow server gets few requests, and
/// must show its recovery by those.
const SAMPLE_LIFE: f64 = 20.0;

/// Learns from every client's requests.
#[derive(Clone, Debug, Default)]
pub struct QueueMonitor {
    /// The backend's speed and slots.
    pub model: QueueModel,
    /// How many others a request meets on average, and when the last one ended.
    usual: Option<(f64, Instant)>,
}

impl QueueMonitor {
    /// Records that the request at `position` (1 for a lone one) took `seconds`.
    pub fn on_sample(&mut self, now: Instant, position: u32, seconds: f64) {
        if let (Some((_, last)), Some(service)) = (self.usual, self.model.service()) {
            let kept = (-seconds_since(last, now) / (SAMPLE_LIFE * service)).exp();
            self.model.service_mut().forget(kept);
        }
        self.model.on_sample(now, position, seconds);
        let (others, memory) =
            (f64::from(position - 1), USUAL_MEMORY * self.model.service().unwrap_or(1.0));
        let usual = self.usual.map_or(others, |(usual, at)| {
            let elapsed = seconds_since(at, now);
            usual + (others - usual) * elapsed / (elapsed + memory)
        });
        self.usual = Some((usual, now));
    }

    /// The hint for a response that took `spent` seconds, with `busy` others still in progress.
    /// `None` before the first sample.
    pub fn hint(&self, spent: f64, busy: u32) -> Option<LoadHint> {
        let usual = self.usual?.0.round() as u32;
        Some(LoadHint {
            spent,
            service: self.model.service()?,
            busy,
            usual,
            slots: self.model.slots(),
        })
    }
}

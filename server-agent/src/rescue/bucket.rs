//! A budget of bytes a second.

use std::time::Instant;

/// How many seconds' worth can be saved up, or owed.
const DEPTH: f64 = 0.5;

#[derive(Clone, Copy)]
pub(super) struct Bucket {
    pub(super) rate: f64,
    level: f64,
    updated: Instant,
}

impl Bucket {
    pub(super) fn new(rate: f64, now: Instant) -> Self {
        Self { rate, level: rate * DEPTH, updated: now }
    }

    pub(super) fn has_room(&mut self, now: Instant) -> bool {
        self.spend(now, 0.0);
        self.level > 0.0
    }

    pub(super) fn spend(&mut self, now: Instant, bytes: f64) {
        let earned = now.saturating_duration_since(self.updated).as_secs_f64() * self.rate;
        // One huge file must not shut everything else out for minutes.
        self.level =
            ((self.level + earned).min(self.rate * DEPTH) - bytes).max(-self.rate * 10.0 * DEPTH);
        self.updated = self.updated.max(now);
    }
}

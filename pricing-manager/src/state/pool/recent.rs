//! A member's load of the last few seconds, which shows sooner than a round's count where load has gone.

use fareway_support::control::Report;

/// Seconds over which counts fade.
const MEMORY: f64 = 10.0;

#[derive(Clone, Copy, Default)]
pub(super) struct Recent {
    /// Since connections last moved anywhere in the pool.
    pub(super) seconds: f64,
    pub(super) requests: f64,
    bytes: f64,
    /// Its plain requests, and those of them on lasting connections.
    pub(super) plain: f64,
    pub(super) held: f64,
}

impl Recent {
    pub(super) fn on_report(&mut self, report: &Report, seconds: f64) {
        let kept = (-seconds / MEMORY).exp();
        let mut load = report.routed;
        load += report.plain;
        self.seconds = self.seconds * kept + seconds;
        self.requests = self.requests * kept + load.requests as f64;
        self.bytes = self.bytes * kept + load.bytes as f64;
        self.plain = self.plain * kept + report.plain.requests as f64;
        self.held = self.held * kept + report.held as f64;
    }

    pub(super) fn on_connections_moved(&mut self) {
        *self = Self { plain: self.plain, held: self.held, ..Self::default() };
    }

    /// Bytes or requests a second.
    pub(super) fn rate(&self, in_bytes: bool) -> f64 {
        (if in_bytes { self.bytes } else { self.requests }) / self.seconds
    }
}

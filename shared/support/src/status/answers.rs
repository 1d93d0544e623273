//! Counts of answers by their time and by their status, which any thread may add to.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use http::StatusCode;

/// The upper bounds of the buckets, in seconds. One more has none.
pub(super) const BOUNDS: [f64; 15] =
    [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 60.0];
/// The last is for no answer at all.
pub(super) const CLASSES: [&str; 6] = ["1xx", "2xx", "3xx", "4xx", "5xx", "error"];

/// The running counts.
#[derive(Debug, Default)]
pub struct Answers {
    buckets: [AtomicU64; BOUNDS.len() + 1],
    micros: AtomicU64,
    classes: [AtomicU64; CLASSES.len()],
}

/// The counts at one moment.
#[derive(Clone, Default)]
pub struct AnswerCounts {
    pub(super) buckets: [u64; BOUNDS.len() + 1],
    pub(super) seconds: f64,
    /// From 1xx to 5xx, and then errors.
    pub classes: [u64; CLASSES.len()],
}

impl Answers {
    /// Counts how long an answer has taken to begin.
    pub fn time(&self, took: Duration) {
        let bucket = BOUNDS.partition_point(|bound| *bound < took.as_secs_f64());
        self.buckets[bucket].fetch_add(1, Relaxed);
        self.micros.fetch_add(took.as_micros() as u64, Relaxed);
    }

    /// Counts a status, or the lack of any.
    pub fn count(&self, status: Option<StatusCode>) {
        let class = status.map_or(CLASSES.len(), |s| usize::from(s.as_u16() / 100).clamp(1, 5));
        self.classes[class - 1].fetch_add(1, Relaxed);
    }

    /// Reads them.
    pub fn counts(&self) -> AnswerCounts {
        AnswerCounts {
            buckets: self.buckets.each_ref().map(|count| count.load(Relaxed)),
            seconds: self.micros.load(Relaxed) as f64 / 1e6,
            classes: self.classes.each_ref().map(|count| count.load(Relaxed)),
        }
    }
}

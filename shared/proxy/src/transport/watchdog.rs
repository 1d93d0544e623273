//! Timeouts that count idleness only.
//!
//! Setting a timer for each read or request is a measurable share of a request's cost. Instead,
//! traffic raises a flag and one slow timer for each connection looks at it.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

/// Expires unless it is fed.
#[derive(Debug, Default)]
pub(crate) struct Watchdog(AtomicBool);

impl Watchdog {
    pub(crate) fn feed(&self) {
        self.0.store(true, Relaxed);
    }

    /// Completes once it has not been fed for `limit()`, which is never under `shortest`.
    /// It may be late by half of `shortest`.
    pub(crate) async fn expired(&self, shortest: Duration, limit: impl Fn() -> Duration) {
        let period = shortest / 4;
        let mut quiet = Duration::ZERO;
        while quiet < limit() {
            tokio::time::sleep(period).await;
            quiet = if self.0.swap(false, Relaxed) { Duration::ZERO } else { quiet + period };
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::{Instant, sleep};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn only_silence_counts() {
        let (watchdog, start, limit) =
            (Watchdog::default(), Instant::now(), Duration::from_secs(8));
        let traffic = async {
            for _ in 0..20 {
                sleep(Duration::from_secs(5)).await;
                watchdog.feed();
            }
        };
        tokio::join!(traffic, watchdog.expired(limit, || limit));
        assert!((108..=112).contains(&start.elapsed().as_secs()), "{:?}", start.elapsed());
    }
}

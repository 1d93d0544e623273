//! Timeouts that count idleness only.
//!
//! Setting a timer for each read or request is a measurable share of a request's cost. Instead,
//! traffic raises a flag and one slow timer for each connection looks at it.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::Poll;
use std::time::Duration;

use futures_util::FutureExt;
use tokio::task::coop::unconstrained;

/// Expires unless it is fed.
#[derive(Debug, Default)]
pub(super) struct Watchdog(AtomicBool);

impl Watchdog {
    pub(super) fn feed(&self) {
        self.0.store(true, Relaxed);
    }

    /// Completes once it has not been fed for `limit()`, which is never under `shortest`.
    /// It may be late by half of `shortest`.
    pub(super) async fn expired(&self, shortest: Duration, limit: impl Fn() -> Duration) {
        let period = shortest / 4;
        let mut quiet = Duration::ZERO;
        while quiet < limit() {
            sleep_in_one_task(period).await;
            quiet = if self.0.swap(false, Relaxed) { Duration::ZERO } else { quiet + period };
        }
    }
}

/// Its task is polled for every read and write, and need leave its waker with the timer only once.
async fn sleep_in_one_task(period: Duration) {
    let mut timer = pin!(tokio::time::sleep(period));
    let mut is_set = false;
    poll_fn(|cx| match std::mem::replace(&mut is_set, true) && !timer.is_elapsed() {
        true => Poll::Pending,
        false => unconstrained(timer.as_mut()).poll_unpin(cx),
    })
    .await;
}

#[cfg(test)]
mod tests {
    use tokio::time::{Instant, sleep};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn only_silence_counts() {
        let watchdog = Watchdog::default();
        let limit = Duration::from_secs(8);
        let start = Instant::now();
        let traffic = async {
            for _ in 0..20 {
                sleep(Duration::from_secs(5)).await;
                watchdog.feed();
            }
        };
        let watch = async {
            watchdog.expired(limit, || limit).await;
            start.elapsed().as_secs()
        };
        let ((), stopped_at) = tokio::join!(traffic, watch);
        assert!((108..=112).contains(&stopped_at), "{stopped_at}");
    }
}

//! Bounds the work of routing by time, however many requests there are.
//!
//! T does not tell times under a millisecond apart, so a client gains next to nothing by learning or
//! weighing more often than this. A server agent does gain by learning, and limits only its forecasts.

use std::time::{Duration, Instant};

/// 2,000 a second.
const PERIOD: Duration = Duration::from_micros(500);
/// How far a burst may run ahead of that rate: 200 at once.
const BURST: Duration = Duration::from_millis(100);

/// Holds the time by which all that it has allowed is paid for.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct RateLimit(Option<Instant>);

impl RateLimit {
    /// Allows one more, if it can.
    pub(crate) fn take(&mut self, now: Instant) -> bool {
        let paid_by = self.0.map_or(now, |at| at.max(now));
        let is_allowed = paid_by < now + BURST;
        if is_allowed {
            self.0 = Some(paid_by + PERIOD);
        }
        is_allowed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_allows_one_burst_and_then_the_rate() {
        let allowed = |micros_apart: u64| {
            let (mut limit, start) = (RateLimit::default(), Instant::now());
            let times = (0..10_000).map(|n| start + Duration::from_micros(n * micros_apart));
            times.filter(|now| limit.take(*now)).count()
        };
        assert_eq!([0, 100, 500].map(allowed), [200, 2200, 10_000]);
    }
}

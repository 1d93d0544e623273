//! Has a nearly saturated worker look at its sockets less often, as a network card moderates its
//! interrupts.
//!
//! A *turn* is one look at the sockets and the work that it brings. Requests cost less in long turns,
//! where several go through the same code in a row. Left alone, a worker spends all its spare time on
//! shorter turns. So after a short one it pauses, for a time that is small beside its requests' own.

use std::time::{Duration, Instant};

/// How often the worker's load is judged.
const PERIOD: Duration = Duration::from_millis(10);
/// A worker that waits for more than this part of its time is not moderated.
const MOST_IDLE: f64 = 1.0 / 3.0;
/// The longest that a turn is made to last, and the most as a part of a request's mean time.
const LONGEST_TURN: Duration = Duration::from_micros(250);
const PART_OF_REQUEST: f64 = 1.0 / 6.0;
/// A turn with fewer requests than this would save too little.
const LEAST_REQUESTS: f64 = 2.0;

/// A worker's requests at one moment.
#[derive(Clone, Copy)]
pub(super) struct Requests {
    pub(super) in_progress: usize,
    pub(super) answered: u64,
}

pub(super) struct Moderator {
    least_turn: Duration,
    /// When the present turn, or the wait after it, began.
    since: Instant,
    period: Period,
}

struct Period {
    start: Instant,
    answered_before: u64,
    idle: Duration,
    /// The requests in progress at the end of each turn, added up.
    in_progress: usize,
    turns: usize,
}

impl Period {
    fn new(start: Instant, answered_before: u64) -> Self {
        Self { start, answered_before, idle: Duration::ZERO, in_progress: 0, turns: 0 }
    }

    fn least_turn(&self, now: Instant, answered: u64) -> Duration {
        let length = now - self.start;
        let rate = (answered - self.answered_before) as f64 / length.as_secs_f64();
        // By Little's law, a request's mean time is the number in progress over the rate.
        let in_progress = self.in_progress as f64 / self.turns as f64;
        let requests = (PART_OF_REQUEST * in_progress).min(LONGEST_TURN.as_secs_f64() * rate);
        if requests < LEAST_REQUESTS || self.idle > length.mul_f64(MOST_IDLE) {
            return Duration::ZERO;
        }
        Duration::from_secs_f64(requests / rate)
    }
}

impl Moderator {
    pub(super) fn new(now: Instant) -> Self {
        Self { least_turn: Duration::ZERO, since: now, period: Period::new(now, 0) }
    }

    pub(super) fn begin_turn(&mut self, now: Instant) {
        self.period.idle += now - std::mem::replace(&mut self.since, now);
    }

    /// Returns how long to pause before the next.
    pub(super) fn end_turn(&mut self, now: Instant, requests: Requests) -> Duration {
        self.period.in_progress += requests.in_progress;
        self.period.turns += 1;
        if now - self.period.start >= PERIOD {
            self.least_turn = self.period.least_turn(now, requests.answered);
            self.period = Period::new(now, requests.answered);
        }
        self.least_turn.saturating_sub(now - std::mem::replace(&mut self.since, now))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The pause in µs after each of 1,000 turns, which work and then wait for so many µs.
    fn pauses(work: u64, wait: u64, answers: u64, in_progress: usize) -> Vec<u128> {
        let mut now = Instant::now();
        let mut moderator = Moderator::new(now);
        let turn = |turn: u64| {
            now += Duration::from_micros(work);
            let pause = moderator.end_turn(now, Requests { in_progress, answered: turn * answers });
            now += Duration::from_micros(wait);
            moderator.begin_turn(now);
            (pause.as_nanos() + 500) / 1000
        };
        (1..=1000).map(turn).collect()
    }

    #[test]
    fn a_short_turn_is_made_up_to_the_longest_or_to_a_sixth_of_a_requests_time() {
        assert_eq!(pauses(40, 10, 1, 1000).last(), Some(&210));
        // 18 in progress at 20,000 a second take 900 µs each.
        assert_eq!(pauses(40, 10, 1, 18).last(), Some(&110));
    }

    #[test]
    fn a_worker_never_pauses_with_time_to_spare_or_with_little_to_gain() {
        for (case, work, wait, answers, in_progress) in [
            ("half idle", 40, 40, 1, 1000),
            ("a few clients that each wait for their answer", 40, 0, 1, 11),
            ("few requests a second", 200, 0, 1, 1000),
            ("only downloads and tunnels", 40, 0, 0, 1000),
            ("long turns", 400, 0, 10, 1000),
        ] {
            assert_eq!(pauses(work, wait, answers, in_progress), [0; 1000], "{case}");
        }
    }
}

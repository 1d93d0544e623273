//! The recent course of arrivals, answers and the backlog, which tells overload from a burst.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

/// How often a point is kept, and how many are: half a minute's worth.
const PERIOD: Duration = Duration::from_millis(100);
const MAX_POINTS: usize = 300;
/// The fewest seconds that a rate is taken over.
const MIN_SPAN: f64 = 0.2;
/// Seconds over which the rate of arrivals is taken.
const ARRIVAL_SPAN: f64 = 1.5;

/// A backlog has grown steadily if it rose in each of `steps` of this many `seconds`, and now takes
/// `backlog_time` seconds to work off.
struct Growth {
    steps: u32,
    seconds: f64,
    backlog_time: f64,
}

/// This much is enough in a traffic spike.
const IN_A_SPIKE: Growth = Growth { steps: 4, seconds: 0.4, backlog_time: 1.5 };
/// With no spike, the backend itself has slowed. A few expensive requests at once do that too, but
/// unevenly and briefly. So `FAR_BEHIND` applies only if it answers evenly, and yet far too few.
const FAR_BEHIND: Growth = Growth { steps: 6, seconds: 0.4, backlog_time: 3.0 };
const OTHERWISE: Growth = Growth { steps: 10, seconds: 1.0, backlog_time: 4.0 };
/// The standard deviations of chance by which arrivals must pass the best rate to be a traffic spike.
const SPIKE_DEVIATIONS: f64 = 2.5;
/// Answers are even if no step has under this part of the most, and far too few if the backlog
/// grows by this many requests for each of them.
const EVEN: f64 = 0.6;
const LOST_FOR_EACH: f64 = 0.75;
/// A backlog's growth is taken over at least this many seconds, and counts from this many requests.
const GROWTH_SPAN: f64 = 0.5;
const MIN_GROWTH: f64 = 30.0;
/// A rise within this many requests is taken for noise.
const MIN_RISE: usize = 1;

#[derive(Clone, Copy, Default)]
pub(super) struct Totals {
    pub(super) arrivals: u64,
    pub(super) answers: u64,
    /// Those that were not quick.
    pub(super) slow_answers: u64,
}

#[derive(Clone, Copy)]
struct Point {
    at: Instant,
    totals: Totals,
    backlog: usize,
}

pub(super) struct History {
    points: VecDeque<Point>,
    latest: Point,
}

impl History {
    pub(super) fn new(now: Instant) -> Self {
        let latest = Point { at: now, totals: Totals::default(), backlog: 0 };
        Self { points: [latest].into(), latest }
    }

    pub(super) fn record(&mut self, now: Instant, totals: Totals, backlog: usize) {
        self.latest = Point { at: now, totals, backlog };
        if self.points.back().is_none_or(|last| now >= last.at + PERIOD) {
            self.points.drain(..self.points.len().saturating_sub(MAX_POINTS));
            self.points.push_back(self.latest);
        }
    }

    /// Answers a second that were not quick, over the last this many `seconds`.
    pub(super) fn slow_rate(&self, seconds: f64) -> f64 {
        let old = self.before(&self.latest, seconds.max(MIN_SPAN));
        (self.latest.totals.slow_answers - old.totals.slow_answers) as f64 / span(old, &self.latest)
    }

    pub(super) fn arrival_rate(&self) -> f64 {
        let old = self.before(&self.latest, ARRIVAL_SPAN);
        (self.latest.totals.arrivals - old.totals.arrivals) as f64 / span(old, &self.latest)
    }

    /// Whether the backend, which holds `limit` requests and answers at `rate`, will not catch up.
    pub(super) fn is_losing(&self, limit: usize, rate: f64) -> bool {
        let backlog_time = self.latest.backlog.saturating_sub(limit) as f64 / rate;
        let shows = |growth: &Growth| {
            let backlog =
                |step| self.before(&self.latest, f64::from(step) * growth.seconds).backlog;
            let has_risen = |step| backlog(step) > backlog(step + 1) + MIN_RISE;
            backlog_time >= growth.backlog_time && (0..growth.steps).all(has_risen)
        };
        shows(&IN_A_SPIKE) && self.is_spike()
            || shows(&FAR_BEHIND) && self.is_far_behind()
            || shows(&OTHERWISE)
    }

    /// By how many requests the backlog has grown for each answer, over about the time that one takes.
    pub(super) fn growth_per_answer(&self, latency: f64) -> f64 {
        let old = self.before(&self.latest, latency.max(GROWTH_SPAN));
        let answers = (self.latest.totals.slow_answers - old.totals.slow_answers) as f64;
        let growth = self.latest.backlog.saturating_sub(old.backlog) as f64;
        if growth >= MIN_GROWTH { growth / answers.max(1.0) } else { 0.0 }
    }

    fn is_far_behind(&self) -> bool {
        let point = |step| self.before(&self.latest, f64::from(step) * FAR_BEHIND.seconds);
        let answers =
            |step| (point(step).totals.slow_answers - point(step + 1).totals.slow_answers) as f64;
        let steps = || (0..FAR_BEHIND.steps).map(answers);
        let least = EVEN * steps().fold(0.0, f64::max);
        let growth = self.latest.backlog.saturating_sub(point(FAR_BEHIND.steps).backlog);
        steps().all(|answers| answers > least)
            && growth as f64 > LOST_FOR_EACH * steps().sum::<f64>()
    }

    /// Whether more requests arrive than the backend has answered at its best of late.
    pub(super) fn is_spike(&self) -> bool {
        let seconds = f64::from(IN_A_SPIKE.steps) * IN_A_SPIKE.seconds;
        let rate_up_to = |point: &Point| {
            let old = self.before(point, seconds);
            (point.totals.answers - old.totals.answers) as f64 / span(old, point).max(seconds)
        };
        let best = self.points.iter().chain([&self.latest]).map(rate_up_to).fold(0.0, f64::max);
        let old = self.before(&self.latest, seconds);
        let arrivals = (self.latest.totals.arrivals - old.totals.arrivals) as f64;
        arrivals - best * span(old, &self.latest) > SPIKE_DEVIATIONS * arrivals.sqrt()
    }

    /// The last point that is this many `seconds` before `point`, or else the oldest.
    fn before<'a>(&'a self, point: &'a Point, seconds: f64) -> &'a Point {
        let ago = Duration::from_secs_f64(seconds);
        let later = self.points.partition_point(|old| old.at + ago <= point.at);
        if ago.is_zero() { point } else { &self.points[later.saturating_sub(1)] }
    }
}

fn span(old: &Point, new: &Point) -> f64 {
    new.at.saturating_duration_since(old.at).as_secs_f64().max(MIN_SPAN)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_backlog_that_creeps_up_with_no_spike_is_lost_only_after_ten_seconds() {
        let start = Instant::now();
        let mut history = History::new(start);
        let is_losing = |tick: u32| {
            // The backend answered 200 a second at first, and now 100 of 150.
            let (early, late) = (u64::from(tick.min(50)), u64::from(tick.saturating_sub(50)));
            let answers = 20 * early + 10 * late;
            let totals = Totals { arrivals: answers + 5 * late, answers, slow_answers: answers };
            history.record(start + tick * PERIOD, totals, 5 * late as usize);
            history.is_losing(8, 100.0)
        };
        let first = (1..300).position(is_losing).unwrap();
        assert!((140..155).contains(&first), "{first}");
    }
}

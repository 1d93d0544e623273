//! Which mirrors are near, so that no download is spent on finding out. A long list is surveyed. A short
//! one is timed when an index is compared at all its mirrors.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use fareway_formats::address::BaseUrl;

/// How long a survey holds.
const SURVEY_LIFE: Duration = Duration::from_secs(3600);
/// A mirror is near if it takes at most twice the best time and this much.
const NEAR_SLACK: Duration = Duration::from_millis(30);
/// This many are drawn among at the least, since the nearest need not have the most bandwidth.
const MIN_DRAWN: usize = 3;
/// A survey stops waiting for a mirror that cannot be among this many best.
const RANKED: usize = 32;
/// The group of the mirrors that have not answered.
pub(super) const FAR: u8 = u8::MAX;

#[derive(Default)]
pub(super) struct Nearness {
    surveyed: Option<Instant>,
    /// The quickest first.
    times: Vec<(Duration, BaseUrl)>,
    /// The most requests that have been in flight at once, as a power of two. As many mirrors are
    /// drawn among, so that a busy client does not overload a few.
    width: usize,
}

impl Nearness {
    /// Whether a survey is due. If so, it counts as begun.
    pub(super) fn takes_survey(&mut self, now: Instant) -> bool {
        let is_due = self.surveyed.is_none_or(|at| now >= at + SURVEY_LIFE);
        if is_due {
            *self = Self { surveyed: Some(now), ..Self::default() };
        }
        is_due
    }

    pub(super) fn is_surveyed(&self) -> bool {
        self.surveyed.is_some()
    }

    pub(super) fn expire(&mut self) {
        self.surveyed = None;
    }

    /// Returns the time after which another mirror's answer is of no interest, if there is one yet.
    pub(super) fn on_time(&mut self, url: BaseUrl, time: Duration) -> Option<Duration> {
        self.times.retain(|(_, other)| *other != url);
        self.times.insert(self.times.partition_point(|(other, _)| *other <= time), (time, url));
        Some(self.times.get(RANKED - 1)?.0.max(near_limit(self.times[0].0)))
    }

    /// Whether the load could still widen the draw among `count` mirrors.
    pub(super) fn is_narrow(&self, count: usize) -> bool {
        !self.times.is_empty() && self.width < count.min(2 * self.times.len())
    }

    /// Returns whether the groups have changed.
    pub(super) fn on_load(&mut self, in_flight: usize) -> bool {
        let width = self.width.max(in_flight.next_power_of_two());
        std::mem::replace(&mut self.width, width) != width
    }

    /// Group 0 is the near mirrors, and each later one is as large as all before it. Those that
    /// are not `usable` take no place.
    pub(super) fn groups(&self, usable: impl Fn(&BaseUrl) -> bool) -> HashMap<&BaseUrl, u8> {
        let times: Vec<_> = self.times.iter().filter(|(_, url)| usable(url)).collect();
        let Some((best, _)) = times.first().filter(|_| self.width <= times.len()) else {
            return HashMap::new();
        };
        let near = times.partition_point(|(time, _)| *time <= near_limit(*best));
        let drawn = near.max(MIN_DRAWN).max(self.width);
        let group = |place: usize| (place / drawn).checked_ilog2().map_or(0, |log| log as u8 + 1);
        times.iter().enumerate().map(|(place, (_, url))| (url, group(place))).collect()
    }
}

fn near_limit(best: Duration) -> Duration {
    best * 2 + NEAR_SLACK
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_draw_is_among_the_near_and_widens_with_the_load() {
        let mut nearness = Nearness::default();
        for n in (1..=20).rev() {
            let url = format!("http://m.test/{n}").parse().unwrap();
            nearness.on_time(url, Duration::from_millis(10 * n));
        }
        let drawn =
            |nearness: &Nearness| nearness.groups(|_| true).values().filter(|g| **g == 0).count();
        assert_eq!(drawn(&nearness), 5);
        assert!(nearness.on_load(7));
        assert_eq!(drawn(&nearness), 8);
        assert!(nearness.on_load(30) && nearness.groups(|_| true).is_empty());
    }
}

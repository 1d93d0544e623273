//! The slow test of a trial: the limit is low, low again, and high, over and over. At a full backend the
//! times follow the count. The second low turn exposes a drift that has fallen into step with the turns.

use std::ops::Range;

use super::samples::Median;

/// The high limit is this many times the low one. The count must really change by at least this factor.
pub(super) const HIGH_TIMES: usize = 4;
const MIN_COUNT_RATIO: f64 = 3.2;
/// A change of limit scores two points if the times go with a power of the count that is close to 1, and
/// one if it is near. The second low turn scores one if their logarithm moves by less than this.
const CLOSE: Range<f64> = 0.8..1.25;
const NEAR: Range<f64> = 0.45..1.6;
const LEVEL: f64 = 0.3;
/// A turn that misses by more than this many standard errors loses this many points.
const SURE_ERRORS: f64 = 2.0;
const PENALTY: i32 = 3;
/// The backend is full at this many points. It is not if they fall below zero, or after this many turns.
const MIN_POINTS: i32 = 6;
const MAX_TURNS: u32 = 10;

#[derive(Default)]
pub(super) struct Turns {
    ended: u32,
    last: Option<Median>,
    points: i32,
}

impl Turns {
    pub(super) fn is_first(&self) -> bool {
        self.ended == 0
    }

    pub(super) fn is_high(&self) -> bool {
        self.ended % 3 == 2
    }

    /// Ends a turn. Returns whether the backend is full, once that is known.
    pub(super) fn score(&mut self, median: Median) -> Option<bool> {
        self.points += self.last.replace(median).map_or(0, |last| self.points_for(last, median));
        self.ended += 1;
        let is_full = self.points >= MIN_POINTS;
        (is_full || self.points < 0 || self.ended == MAX_TURNS).then_some(is_full)
    }

    fn points_for(&self, before: Median, after: Median) -> i32 {
        let change = (after.seconds / before.seconds).ln();
        let chance = SURE_ERRORS * before.error.hypot(after.error);
        let missed_by = |miss: f64| if miss > chance { -PENALTY } else { 0 };
        if self.ended % 3 == 1 {
            return match () {
                () if after.drift.abs() > LEVEL => -PENALTY,
                () if change.abs() < LEVEL => 1,
                () => missed_by(change.abs() - LEVEL),
            };
        }
        let count_change = (after.count as f64 / before.count as f64).ln();
        let power = change / count_change;
        match () {
            () if count_change.abs() < MIN_COUNT_RATIO.ln() => -PENALTY,
            () if CLOSE.contains(&power) => 2,
            () if NEAR.contains(&power) => 1,
            () => missed_by(((power - power.clamp(NEAR.start, NEAR.end)) * count_change).abs()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The verdict on turns whose times go with this `power` of the count, and drift within a turn.
    fn verdict(power: f64, drift: f64) -> Option<bool> {
        let mut turns = Turns::default();
        (0..MAX_TURNS).find_map(|_| {
            let count = if turns.is_high() { 10 * HIGH_TIMES } else { 10 };
            let seconds = 0.01 * (count as f64).powf(power);
            turns.score(Median { seconds, is_final: true, error: 0.02, drift, count })
        })
    }

    #[test]
    fn a_backend_is_full_only_if_its_times_follow_the_count_and_are_level_otherwise() {
        assert_eq!(verdict(1.0, 0.0), Some(true));
        assert_eq!([verdict(0.0, 0.0), verdict(1.0, 0.5)], [Some(false); 2]);
    }
}

//! Finds how many requests at once keep an overloaded backend at its best rate.
//!
//! Past that number, an answer's time follows the limit up and down. Below it the time stays level,
//! at its *floor*, and fewer are answered. So the limit is held where answers take about twice the
//! floor. It moves in whole steps, and each step is an experiment: if the time does not follow, the
//! floor is higher than was thought, or the backend is only slow and not full.

use std::time::{Duration, Instant};

use super::Pass;

/// The factor by which the limit moves.
const STEP: f64 = 1.6;
/// The limit rises while answers take under this many times the floor, and falls from a step above
/// that. The spare requests keep every worker busy.
const FLOOR_TIMES: f64 = 1.8;
/// Seconds. A lower floor is taken as this, since answers so quick are not worth a lower limit.
const MIN_FLOOR: f64 = 0.04;
/// The time has followed a step if it has moved by this power of it, give or take chance.
const FOLLOWING: f64 = 0.7;
/// The rate has surely fallen if it has by this logarithm, and by this many standard errors more.
const MIN_LOSS: f64 = 0.15;
const SURE_ERRORS: f64 = 2.0;
/// After this many rounds at one limit, a higher one is tried, in case the floor is too low.
const ROUNDS_TO_TRY_HIGHER: u32 = 4;
/// After this many rounds the floor is taken to be a step lower, in case the backend has sped up.
const FLOOR_LIFE: u32 = 12;
/// A round takes as many answers as the limit, within these bounds, and at least this long.
const MIN_ANSWERS: f64 = 6.0;
const MAX_ANSWERS: f64 = 200.0;
const MIN_ROUND: Duration = Duration::from_millis(400);
/// It also goes on until its mean time is known to within this part.
const PRECISION: f64 = 0.11;
/// From this variance over the squared mean on, the quick answers come so early that a
/// round's own times mislead. Its mean time is then taken from its rate, by Little's law.
const VARIED: f64 = 0.25;
/// The part by which the limit rises in a second while it is relaxed.
const RELAXING: f64 = 1.0;
/// The bounds of the limit: at first, and ever.
const MIN_FIRST: f64 = 4.0;
const MIN: f64 = 1.0;
const MAX: f64 = 1e6;

/// The answers to the requests that started under one limit: their number, and the sums of their
/// seconds, of the squares, and of the requests in progress at their start.
struct Round {
    began: Instant,
    answers: f64,
    seconds: f64,
    squares: f64,
    counts: f64,
    /// When the first of them came, and the number of all answers since.
    first: Option<Instant>,
    output: f64,
}

impl Round {
    fn new(began: Instant) -> Self {
        Self {
            began,
            answers: 0.0,
            seconds: 0.0,
            squares: 0.0,
            counts: 0.0,
            first: None,
            output: 0.0,
        }
    }

    /// `None` until it has answers enough.
    fn outcome(&self, now: Instant) -> Option<Outcome> {
        let count = self.counts / self.answers;
        let latency = self.seconds / self.answers;
        let spread = (self.squares / self.answers / latency.powi(2) - 1.0).clamp(0.0, 1.0);
        // In a queue each time is a sum over those ahead, so the times vary less than their causes.
        let error = ((spread * count).min(1.0) / self.answers).sqrt();
        let span = now.saturating_duration_since(self.first?).as_secs_f64();
        let latency = if spread < VARIED { latency } else { count * span / self.output };
        let needed = count.clamp(MIN_ANSWERS, MAX_ANSWERS);
        (self.answers >= needed && error <= PRECISION).then_some(Outcome { count, latency, error })
    }
}

#[derive(Clone, Copy)]
struct Outcome {
    /// The mean number in progress, which is under the limit if there were too few to fill it.
    count: f64,
    /// The mean seconds, and their standard error as a part of that.
    latency: f64,
    error: f64,
}

impl Outcome {
    /// Whether the time has followed the count since `before`; `None` if that has not moved.
    fn has_followed(&self, before: &Self) -> Option<bool> {
        let step =
            Some((self.count / before.count).ln()).filter(|step| step.abs() > STEP.ln() / 2.0)?;
        let change = (self.latency / before.latency).ln() * step.signum();
        Some(change >= FOLLOWING * step.abs() - self.error.hypot(before.error))
    }

    /// Whether it has surely given fewer answers a second than the `higher` count did.
    fn has_lost(&self, higher: &Self) -> bool {
        let loss = (higher.count / higher.latency * self.latency / self.count).ln();
        loss > MIN_LOSS + SURE_ERRORS * self.error.hypot(higher.error)
    }
}

pub(super) struct Limit {
    value: f64,
    round: Round,
    before: Option<Outcome>,
    was_level: bool,
    /// The round from which the limit has come down. Small losses add up against it.
    highest: Option<Outcome>,
    rounds_held: u32,
    /// In seconds, with its age in rounds.
    floor: f64,
    floor_age: u32,
}

impl Limit {
    /// Starts at `count`, for a backend that took `floor` seconds with little load.
    pub(super) fn new(now: Instant, count: f64, floor: f64) -> Self {
        let floor = floor.max(MIN_FLOOR);
        Self {
            value: count.clamp(MIN_FIRST, MAX).ceil(),
            round: Round::new(now),
            before: None,
            was_level: false,
            highest: None,
            rounds_held: ROUNDS_TO_TRY_HIGHER,
            floor,
            floor_age: 0,
        }
    }

    pub(super) fn get(&self) -> usize {
        self.value.ceil() as usize
    }

    /// Takes an answer, with its `seconds` if they say anything of the backend's queue.
    pub(super) fn on_answer(&mut self, now: Instant, pass: &Pass, seconds: Option<f64>) {
        let round = &mut self.round;
        round.output += f64::from(round.first.is_some());
        if let Some(seconds) = seconds.filter(|_| pass.started >= round.began) {
            round.first.get_or_insert(now);
            round.answers += 1.0;
            round.seconds += seconds;
            round.squares += seconds * seconds;
            round.counts += pass.count as f64;
        }
    }

    /// For when nothing waits, or nothing is answered. A round then says nothing of the backend, so
    /// the limit rises until it holds nobody up.
    pub(super) fn relax(&mut self, now: Instant, elapsed: Duration) {
        let factor = 1.0 + RELAXING * elapsed.as_secs_f64();
        self.value = (self.value * factor).clamp(MIN, MAX);
        self.round = Round::new(now);
        self.before = None;
        self.highest = None;
    }

    /// Ends the round if it is over.
    pub(super) fn adjust(&mut self, now: Instant) {
        let is_due = now >= self.round.began + MIN_ROUND;
        let Some(outcome) = self.round.outcome(now).filter(|_| is_due) else { return };
        let is_level = self.learn(outcome);
        let least = FLOOR_TIMES * self.floor;
        let step = match () {
            () if is_level || outcome.latency < least => STEP,
            () if outcome.latency > STEP * least => 1.0 / STEP,
            () if self.rounds_held >= ROUNDS_TO_TRY_HIGHER => STEP,
            () => 1.0,
        };
        self.rounds_held = if step == 1.0 { self.rounds_held + 1 } else { 0 };
        self.value = (self.value * step).round().clamp(MIN, MAX);
        self.round = Round::new(now);
    }

    /// Returns whether the time has stayed level over the last step.
    fn learn(&mut self, outcome: Outcome) -> bool {
        self.floor_age += 1;
        if self.floor_age > FLOOR_LIFE {
            self.floor = (self.floor / STEP).max(MIN_FLOOR);
            self.floor_age = 0;
        }
        let is_below =
            |high: &Outcome| outcome.count < high.count && outcome.latency < high.latency;
        let highest = *self.highest.insert(self.highest.filter(is_below).unwrap_or(outcome));
        let has_lost = outcome.has_lost(&highest);
        let Some(before) = self.before.replace(outcome) else { return false };
        let is_level = has_lost || outcome.has_followed(&before) == Some(false);
        // One level step may be noise, and too high a floor would stop the limit from falling. So
        // it takes two in a row, or a clear loss.
        if std::mem::replace(&mut self.was_level, is_level) && is_level || has_lost {
            self.floor = outcome.latency.min(before.latency).max(MIN_FLOOR);
            self.highest = None;
            self.floor_age = 0;
        }
        is_level
    }
}

#[cfg(test)]
mod tests {
    use fareway_routing::Class;

    use super::*;

    /// The limit after this many rounds at a backend with workers that take `work` seconds each.
    fn run(limit: &mut Limit, now: &mut Instant, rounds: u32, workers: usize, work: f64) -> usize {
        for _ in 0..rounds {
            let count = limit.get();
            let seconds = work * (count as f64 / workers as f64).max(1.0);
            let pass = Pass { id: 0, class: Class::default(), started: *now, count };
            *now += MIN_ROUND;
            (0..200).for_each(|_| limit.on_answer(*now, &pass, Some(seconds)));
            limit.adjust(*now);
        }
        limit.get()
    }

    #[test]
    fn the_limit_settles_at_a_few_times_the_workers_whatever_the_floor_was_taken_for() {
        for (first, floor) in [(200.0, 0.1), (4.0, 0.1), (4.0, 0.04), (200.0, 2.0)] {
            let mut now = Instant::now();
            let found = run(&mut Limit::new(now, first, floor), &mut now, 100, 10, 0.1);
            assert!((10..=40).contains(&found), "from {first} and {floor} s: {found}");
        }
    }

    #[test]
    fn a_round_goes_on_until_its_mean_is_known() {
        let start = Instant::now();
        let mut limit = Limit::new(start, 8.0, 1.0);
        let pass = Pass { id: 0, class: Class::default(), started: start, count: 8 };
        let mut after = |answers: u32, seconds: u64| {
            let now = start + Duration::from_secs(seconds);
            (0..answers)
                .for_each(|n| limit.on_answer(now, &pass, Some([0.02, 0.2][n as usize % 2])));
            limit.adjust(now + MIN_ROUND);
            limit.get()
        };
        assert_eq!([after(10, 1), after(100, 2)], [8, 13]);
    }
}

//! Which rate to try next, and what the trials come to.
//!
//! The rate doubles until the server falls behind. A queue can hide a short overload, so a trial
//! that passes proves little; the rate at which a saturated server answers is the better measure,
//! and the search spends most of its time just past the knee, taking it.

use std::time::Duration;

const FIRST_RATE: f64 = 10.0;
/// Pao and Chen's bound on the drop rate.
const MAX_DROPS: f64 = 0.05;
/// A server that answers at less than this part of the offered rate is saturated.
const KEEPING_UP: f64 = 0.9;
/// With fewer answers than this, their rate is mostly chance.
const MIN_ANSWERS: usize = 8;
/// How far past its throughput a saturated server is held.
const PAST_THE_KNEE: f64 = 1.25;
/// The search ends when the rates that passed and failed are this close.
const CLOSE_ENOUGH: f64 = 1.04;
/// How many answers from a saturated server pin its throughput to about 3%.
const ENOUGH_ANSWERS: usize = 1000;

/// The outcome of one trial.
#[derive(Clone, Copy, Debug)]
pub(super) struct Trial {
    /// Requests a second: offered, and answered.
    pub(super) rate: f64,
    pub(super) throughput: f64,
    pub(super) answers: usize,
    pub(super) drop_rate: f64,
    pub(super) mean: Option<Duration>,
}

impl Trial {
    fn is_saturated(&self) -> bool {
        self.throughput < KEEPING_UP * self.rate && self.answers >= MIN_ANSWERS
    }
}

pub(super) struct Search {
    pub(super) trials: Vec<Trial>,
    pub(super) acceptable: Duration,
    pub(super) highest_rate: f64,
}

impl Search {
    fn passes(&self, trial: &Trial) -> bool {
        trial.drop_rate < MAX_DROPS && trial.mean.is_some_and(|mean| mean < self.acceptable)
    }

    /// The trials that saturated the server. One that fell well short of a rate which the server
    /// kept up with in another only met a pause.
    fn saturated(&self) -> impl Iterator<Item = &Trial> {
        let kept_up = self.trials.iter().filter(|trial| !trial.is_saturated());
        let least = KEEPING_UP * kept_up.map(|trial| trial.throughput).fold(0.0, f64::max);
        self.trials.iter().filter(move |trial| trial.is_saturated() && trial.throughput >= least)
    }

    /// The rate of answers while saturated, if the server ever was.
    fn throughput(&self) -> Option<f64> {
        let seconds: f64 =
            self.saturated().map(|trial| trial.answers as f64 / trial.throughput).sum();
        (seconds > 0.0)
            .then(|| self.saturated().map(|trial| trial.answers as f64).sum::<f64>() / seconds)
    }

    /// The fastest trial that met both bounds.
    pub(super) fn best(&self) -> Option<&Trial> {
        self.trials
            .iter()
            .filter(|trial| self.passes(trial))
            .max_by(|a, b| a.rate.total_cmp(&b.rate))
    }

    /// Whether the server was seen to reach its limit.
    pub(super) fn found_knee(&self) -> bool {
        self.saturated().next().is_some() || self.trials.iter().any(|trial| !self.passes(trial))
    }

    /// The rate to try next; `None` when there is no more to learn.
    pub(super) fn next_rate(&self) -> Option<f64> {
        let Some(last) = self.trials.last() else { return Some(FIRST_RATE.min(self.highest_rate)) };
        if !self.found_knee() {
            return (last.rate < self.highest_rate)
                .then(|| (2.0 * last.rate).min(self.highest_rate));
        }
        let passed = self.best().map_or(0.0, |trial| trial.rate);
        let failed = self.trials.iter().filter(|trial| !self.passes(trial) && trial.rate > passed);
        let failed = failed.map(|trial| trial.rate).fold(f64::INFINITY, f64::min);
        match self.throughput() {
            Some(throughput) if passed >= throughput => {
                let answers: usize = self.saturated().map(|trial| trial.answers).sum();
                (answers < ENOUGH_ANSWERS)
                    .then_some((throughput * PAST_THE_KNEE).min(self.highest_rate))
            }
            _ => Some((passed + failed) / 2.0).filter(|&rate| {
                failed > passed * CLOSE_ENOUGH && (1.0..=self.highest_rate).contains(&rate)
            }),
        }
    }

    /// The rate that can be kept up with few drops and an acceptable mean time.
    pub(super) fn capacity(&self) -> f64 {
        self.best().map_or(0.0, |trial| trial.rate.min(self.throughput().unwrap_or(f64::INFINITY)))
    }

    /// The fastest trial with few drops, however slow its answers were.
    pub(super) fn drop_capacity(&self) -> f64 {
        self.trials
            .iter()
            .filter(|trial| trial.drop_rate < MAX_DROPS)
            .map(|trial| trial.rate)
            .fold(0.0, f64::max)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Searches a server that can do 100 a second, in trials of two seconds.
    fn search(acceptable_ms: u64) -> Search {
        search_with_pause(acceptable_ms, None)
    }

    /// The same, with the server paused for a fifth of the trial that has this number.
    fn search_with_pause(acceptable_ms: u64, paused: Option<usize>) -> Search {
        let mut search = Search {
            trials: Vec::new(),
            acceptable: Duration::from_millis(acceptable_ms),
            highest_rate: 1e4,
        };
        while let Some(rate) = search.next_rate() {
            let mean = 0.01 / (1.0 - rate.min(98.0) / 100.0) + (rate / 100.0 - 1.0).max(0.0);
            let running = if paused == Some(search.trials.len()) { 0.8 } else { 1.0 };
            let throughput = running * rate.min(100.0);
            let answers = 2 * rate as usize;
            search.trials.push(Trial {
                rate,
                throughput,
                answers,
                drop_rate: 0.0,
                mean: Some(Duration::from_secs_f64(mean)),
            });
            assert!(search.trials.len() < 20 && rate <= 200.0, "{:?}", search.trials);
        }
        search
    }

    #[test]
    fn the_capacity_is_the_throughput_or_else_the_rate_that_is_quick_enough() {
        assert!((search(1000).capacity() - 100.0).abs() < 1e-6);
        assert!((72.0..75.0).contains(&search(40).capacity()));
        assert_eq!(search(5).capacity(), 0.0);
    }

    #[test]
    fn a_pause_is_not_taken_for_the_limit() {
        for paused in 0..8 {
            let search = search_with_pause(1000, Some(paused));
            assert!(search.capacity() > 90.0, "try {paused}: {:?}", search.trials);
        }
    }
}

//! The level of a noisy series: steady while the series is, and quick when it changes.
//!
//! Samples are logarithms of times, each with its variance, so a sample of a class that scatters
//! widely moves the level little. One far-off sample is noise; a run of them is a change, which a
//! cumulative sum (CUSUM) detects.

/// The least variance that a sample is believed to have: times are never exact to within 10%.
const MIN_VARIANCE: f32 = 0.01;
/// In standard deviations: the most that one sample counts for, and the part of each that is no
/// evidence of a change.
const OUTLIER: f32 = 2.5;
const SLACK: f32 = 0.7;
/// The evidence that shows a rise, and a fall. A fall takes more, since quick samples scatter
/// further than slow ones.
const RISE_EVIDENCE: f32 = 4.5;
const FALL_EVIDENCE: f32 = 6.75;
/// How many samples it remembers, and how many more for each unit of their variance.
const MEMORY: f32 = 64.0;
const MEMORY_PER_VARIANCE: f32 = 50.0;
/// No level goes further from 0, so that no answers, however absurd, can make a time overflow.
pub(crate) const BOUND: f32 = 16.0;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Level {
    value: f32,
    /// One over the variance of `value`; 0 while nothing is known.
    precision: f32,
    /// The samples of late that lay above the level, and those below it.
    runs: [Run; 2],
}

#[derive(Clone, Copy, Debug, Default)]
struct Run {
    /// Their standard deviations from the level, each less the slack.
    evidence: f32,
    sum: f32,
    count: f32,
}

/// Which changes a sample can be evidence of.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Signs {
    pub(crate) of_rise: bool,
    pub(crate) of_fall: bool,
}

impl Signs {
    pub(crate) const BOTH: Self = Self { of_rise: true, of_fall: true };
}

impl Level {
    /// A level that is guessed to be `value`, give or take a `variance`.
    pub(crate) fn guess(value: f32, variance: f32) -> Self {
        Self { value: value.clamp(-BOUND, BOUND), precision: 1.0 / variance, ..Self::default() }
    }

    pub(crate) fn value(&self) -> f32 {
        self.value
    }

    /// The standard error of the value.
    pub(crate) fn standard_error(&self) -> f32 {
        self.precision.sqrt().recip()
    }

    /// Replaces the value, and keeps its precision.
    pub(crate) fn revise(&mut self, value: f32) {
        self.value = value.clamp(-BOUND, BOUND);
        self.runs = Default::default();
    }

    /// Allows for the truth having wandered by `variance` since the last sample.
    pub(crate) fn loosen(&mut self, variance: f32) {
        self.precision /= 1.0 + self.precision * variance;
    }

    pub(crate) fn add(&mut self, sample: f32, variance: f32, signs: Signs) {
        let variance = variance.max(MIN_VARIANCE);
        if self.precision == 0.0 {
            return *self = Self::guess(sample, variance);
        }
        let deviation = (variance + 1.0 / self.precision).sqrt();
        let surprise = ((sample - self.value) / deviation).clamp(-OUTLIER, OUTLIER);
        let ways = [(1.0, signs.of_rise), (-1.0, signs.of_fall)];
        for (run, (sign, counts)) in self.runs.iter_mut().zip(ways) {
            if !counts && sign * surprise > SLACK {
                continue;
            }
            let evidence = run.evidence + sign * surprise - SLACK;
            *run = match evidence > 0.0 {
                true => Run { evidence, sum: run.sum + sample, count: run.count + 1.0 },
                false => Run::default(),
            };
        }
        if let Some((run, _)) = self
            .runs
            .iter()
            .zip([RISE_EVIDENCE, FALL_EVIDENCE])
            .find(|(run, at)| run.evidence > *at)
        {
            return *self = Self::guess(run.sum / run.count, variance / run.count);
        }
        let memory = MEMORY + MEMORY_PER_VARIANCE * variance;
        self.precision = self.precision * (1.0 - 1.0 / memory) + 1.0 / variance;
        let step = surprise * deviation / (variance * self.precision);
        self.value = (self.value + step).clamp(-BOUND, BOUND);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_slow_answer_is_noise_and_three_are_news() {
        let mut level = Level::default();
        (0..200).for_each(|_| level.add(0.04f32.ln(), 0.1, Signs::BOTH));
        level.add(0.2f32.ln(), 0.1, Signs::BOTH);
        assert!(level.value().exp() < 0.045);
        (0..2).for_each(|_| level.add(0.2f32.ln(), 0.1, Signs::BOTH));
        assert!(level.value().exp() > 0.12);
    }

    #[test]
    fn a_sample_counts_for_less_the_more_its_kind_scatters() {
        let after = |variance| {
            let mut level = Level::guess(0.0, 0.5);
            level.add(1.0, variance, Signs::BOTH);
            level.value()
        };
        assert!(after(0.01) > 0.95 && after(5.0) < 0.1);
    }
}

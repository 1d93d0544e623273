//! An average of noisy times that is steady while they are, and quick when they change.
//!
//! It assumes that times scatter about as widely as exponential ones, so that a single time of
//! thrice the mean is no news, but a run of them is.

/// How many samples the steady average remembers.
const MEMORY: f64 = 64.0;
/// The weight of each sample in the quick average.
const QUICK: f64 = 0.25;
/// The ratio between the two averages that is taken for a real change.
const CHANGE: f64 = 2.5;
/// One sample counts as at most this many times the average: it may be a long poll or a hiccup.
const OUTLIER: f64 = 12.0;
/// The shortest time that is told apart, in seconds.
pub(super) const RESOLUTION: f64 = 1e-5;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Average {
    steady: f64,
    quick: f64,
    /// How many samples `steady` is worth.
    weight: f64,
}

impl Average {
    pub(super) fn value(&self) -> Option<f64> {
        (self.steady > 0.0).then_some(self.steady)
    }

    pub(super) fn add(&mut self, sample: f64) {
        let sample = sample.max(RESOLUTION);
        if self.steady == 0.0 {
            return self.restart(sample, 1.0);
        }
        let sample = sample.min(self.quick.max(self.steady) * OUTLIER);
        self.weight = (self.weight + 1.0).min(MEMORY);
        self.steady += (sample - self.steady) / self.weight;
        self.quick += (sample - self.quick) * QUICK.max(1.0 / self.weight);
        if self.quick > self.steady * CHANGE || self.quick * CHANGE * 1.5 < self.steady {
            self.restart(self.quick, 2.0);
        }
    }

    /// Starts over from `value`, taken to be worth `weight` samples.
    pub(super) fn restart(&mut self, value: f64, weight: f64) {
        *self = Self { steady: value, quick: value, weight };
    }

    /// Makes the past count for only the fraction `kept` of what it did.
    pub(super) fn forget(&mut self, kept: f64) {
        self.weight = (self.weight * kept).max(1.0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_slow_answer_is_noise_and_three_are_news() {
        let mut average = Average::default();
        (0..200).for_each(|_| average.add(0.04));
        average.add(0.2);
        assert!(average.value().unwrap() < 0.045);
        (0..2).for_each(|_| average.add(0.2));
        assert!(average.value().unwrap() > 0.12);
    }
}

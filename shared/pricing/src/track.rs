//! Follows one replica's *error*, ln(share / target), with a Kalman filter for each kind of noise.
//!
//! A filter is linear, so the prices can be filtered apart from the error. One pass then serves
//! every k.

use std::array::from_fn;
use std::ops::Range;

/// The lags that are weighed. Under each, clients act on the mean price of these past rounds.
pub(crate) const LAGS: [Range<usize>; 15] = [
    0..1,
    0..2,
    1..2,
    0..4,
    2..4,
    3..5,
    4..5,
    0..8,
    5..8,
    7..10,
    0..16,
    10..16,
    0..32,
    16..28,
    0..HISTORY,
];
const HISTORY: usize = 64;
/// The variance of an error that has never been measured.
const UNKNOWN: f64 = 1e12;

/// How unsteady a round is, apart from prices.
pub(crate) struct Noise {
    /// The variance of the drift's step.
    pub(crate) drift: f64,
    /// The variance of a count, over that of independent requests. Bursts and bytes raise it,
    /// and busy clients, which spread their draws evenly, lower it.
    pub(crate) dispersion: f64,
    /// Its chance before any evidence.
    pub(crate) prior: f64,
}

/// Much dispersion is unlikely at first, or a lasting error would be put down to chance.
pub(crate) const NOISES: [Noise; 12] = [
    Noise { drift: 2e-5, dispersion: 0.15, prior: 0.34 },
    Noise { drift: 1e-3, dispersion: 0.15, prior: 0.05 },
    Noise { drift: 1e-2, dispersion: 0.15, prior: 0.02 },
    Noise { drift: 2e-5, dispersion: 1.0, prior: 0.456 },
    Noise { drift: 1e-3, dispersion: 1.0, prior: 0.05 },
    Noise { drift: 1e-2, dispersion: 1.0, prior: 0.03 },
    Noise { drift: 0.1, dispersion: 1.0, prior: 0.03 },
    Noise { drift: 1.0, dispersion: 1.0, prior: 0.015 },
    Noise { drift: 20.0, dispersion: 1.0, prior: 0.005 },
    Noise { drift: 2e-4, dispersion: 4.0, prior: 0.002 },
    Noise { drift: 1e-3, dispersion: 16.0, prior: 0.001 },
    Noise { drift: 1e-3, dispersion: 64.0, prior: 0.001 },
];

/// An error, and for each lag the logarithm of the price that clients acted on.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct State {
    pub(crate) error: f64,
    pub(crate) prices: [f64; LAGS.len()],
}

impl State {
    /// This, and `part` of `more`.
    pub(crate) fn plus(&self, part: f64, more: &Self) -> Self {
        let prices = from_fn(|lag| self.prices[lag] + part * more.prices[lag]);
        Self { error: self.error + part * more.error, prices }
    }

    /// The sum of states, each times its weight.
    pub(crate) fn sum<'a>(terms: impl Iterator<Item = (f64, &'a Self)>) -> Self {
        terms.fold(Self::default(), |sum, (weight, state)| sum.plus(weight, state))
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Filter {
    pub(crate) state: State,
    /// The variance of its error.
    variance: f64,
}

impl Filter {
    /// The variance of what is new in a sample, to which independent requests would give `chance`.
    pub(crate) fn surprise(&self, noise: &Noise, chance: f64) -> f64 {
        self.variance + noise.drift + noise.dispersion * chance
    }

    pub(crate) fn add(&mut self, news: &State, noise: &Noise, chance: f64) {
        let gain = (self.variance + noise.drift) / self.surprise(noise, chance);
        self.state = self.state.plus(gain, news);
        self.variance = gain * noise.dispersion * chance;
    }
}

/// What is known of one replica. It is empty until its first round.
#[derive(Clone, Debug, Default)]
pub(crate) struct Track {
    /// The logarithms of its price in past rounds, the latest first.
    prices: Vec<f64>,
    /// One for each of the noises.
    pub(crate) filters: Vec<Filter>,
}

impl Track {
    /// Notes the logarithm of the price that held during a round.
    pub(crate) fn on_round(&mut self, price: f64) {
        if self.prices.is_empty() {
            self.prices = vec![price; HISTORY];
            self.filters =
                vec![Filter { state: State::default(), variance: UNKNOWN }; NOISES.len()];
        }
        self.prices.rotate_right(1);
        self.prices[0] = price;
    }

    pub(crate) fn price(&self) -> f64 {
        self.prices[0]
    }

    /// Forgets the error, but not the prices, which clients may still act on.
    pub(crate) fn forget_error(&mut self) {
        self.allow_for(f64::INFINITY);
    }

    /// Allows for the error having moved by about `jump`, for a known reason.
    pub(crate) fn allow_for(&mut self, jump: f64) {
        for filter in &mut self.filters {
            filter.variance = (filter.variance + jump.powi(2)).min(UNKNOWN);
        }
    }

    /// The state of a round that had this error.
    pub(crate) fn observed(&self, error: f64) -> State {
        let mean = |rounds: Range<usize>| {
            self.prices[rounds.clone()].iter().sum::<f64>() / rounds.len() as f64
        };
        State { error, prices: LAGS.map(mean) }
    }

    /// Allows for the noise having changed. Each filter moves toward the mean of all, which have
    /// these `chances`, by the part of its own chance that it would owe to such a change.
    pub(crate) fn mix(&mut self, chances: &[f64], parts: &[f64]) {
        let weighted = || chances.iter().copied().zip(&self.filters);
        let state = State::sum(weighted().map(|(chance, filter)| (chance, &filter.state)));
        let variance: f64 = weighted().map(|(chance, filter)| chance * filter.variance).sum();
        for (filter, part) in self.filters.iter_mut().zip(parts) {
            filter.state = State::sum([(1.0 - part, &filter.state), (*part, &state)].into_iter());
            filter.variance += part * (variance - filter.variance);
        }
    }
}

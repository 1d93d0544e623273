//! Learns how a site's clients respond to prices: how strongly, and how late.
//!
//! A replica's *error* is ln(share / target). The model is
//!
//! ```text
//! error = drift − k · ln(the price of some rounds ago) + chance
//! ```
//!
//! where the drift is all that prices do not explain, and takes a random step each round. A Kalman
//! filter follows each replica's error. The k, the lag and the size of the steps are the same for
//! the whole pool, and are unknown: every combination of a few values is weighed by how well it has
//! foretold the errors. So clients need not state their k, and one that queues or distance weaken is
//! found as it acts.

use std::array::from_fn;
use std::ops::Range;

use super::track::{LAGS, NOISES, Noise, State, Track};

/// The values of k that are weighed. A balancer has 1, and distance or queues weaken any.
const KS: [f64; 11] = [0.5, 1.0, 1.5, 2.2, 3.2, 4.5, 6.0, 8.5, 12.0, 17.0, 26.0];
/// Before any evidence, the k that is likeliest, and the standard deviation of its logarithm.
const USUAL_K: f64 = 6.0;
const K_SPREAD: f64 = 0.9;
/// Before any evidence, a lag's chance falls with this power of its rounds.
const LAG_DOUBT: f64 = 2.5;
/// With a drift under this variance, and no more than chance in the counts, shares are steady.
const STEADY_DRIFT: f64 = 1e-3;
/// The chance in each round that the noise changes, and that the clients do too.
const NEW_NOISE: f64 = 0.1;
const NEW_CLIENTS: f64 = 0.01;
/// The unrest at which a round counts half in judging the clients, and the part of it that is left a
/// round later.
const HALF_WEIGHT_UNREST: f64 = 2.0;
const UNREST_KEPT: f64 = 0.5;

/// One replica's error in one round.
pub(crate) struct Sample<'a> {
    pub(crate) track: &'a mut Track,
    pub(crate) error: f64,
    /// The variance that chance gives it, if requests are independent.
    pub(crate) chance: f64,
}

/// A figure for each lag and each k.
type Table = [[f64; KS.len()]; LAGS.len()];

/// What is believed of a site's clients.
#[derive(Clone, Debug)]
pub(crate) struct Response {
    /// The chance of each combination of noise, lag and k.
    chances: Box<[Table; NOISES.len()]>,
    /// The mean square of recent errors, over what chance would give.
    unrest: f64,
}

impl Default for Response {
    fn default() -> Self {
        let prior = prior();
        let chances = NOISES.map(|noise| prior.map(|row| row.map(|chance| chance * noise.prior)));
        Self { chances: Box::new(chances), unrest: 0.0 }
    }
}

impl Response {
    /// Takes a round's samples.
    pub(crate) fn learn(&mut self, samples: &mut [Sample<'_>]) {
        let clients = self.client_chances();
        self.allow_for_change(samples, &clients);
        let observed: Vec<State> = samples.iter().map(|s| s.track.observed(s.error)).collect();
        self.weigh(from_fn(|noise| filter(samples, &observed, noise)));
        self.discount_calm(samples, &clients);
    }

    /// Goes back to what was believed of the `clients`, as far as the round was calm. Prices then
    /// move only in answer to noise, and a low k cannot be told from a fast drift.
    fn discount_calm(&mut self, samples: &[Sample<'_>], clients: &Table) {
        let squares: f64 = samples.iter().map(|sample| sample.error.powi(2) / sample.chance).sum();
        self.unrest = (squares / samples.len() as f64).max(UNREST_KEPT * self.unrest);
        let calm = 1.0 / (1.0 + (self.unrest / HALF_WEIGHT_UNREST).powi(4));
        let noises = self.noise_chances();
        for (table, noise) in self.chances.iter_mut().zip(noises) {
            for (chance, old) in table.as_flattened_mut().iter_mut().zip(clients.as_flattened()) {
                *chance += calm * (noise * old - *chance);
            }
        }
    }

    /// For each replica, the change in the logarithm of its price after which no error is expected,
    /// once clients have caught up.
    pub(crate) fn corrections<'a>(&self, tracks: impl Iterator<Item = &'a Track>) -> Vec<f64> {
        // For each noise and lag, its part of the mean k.
        let ks = self.chances.each_ref().map(|table| {
            table.map(|row| row.iter().zip(KS).map(|(chance, k)| chance * k).sum::<f64>())
        });
        let mean_k: f64 = ks.as_flattened().iter().sum();
        let noises = self.noise_chances();
        let correction = |track: &Track| {
            let mut error = 0.0;
            for ((filter, ks), chance) in track.filters.iter().zip(&ks).zip(noises) {
                let still_to_act = filter.state.prices.map(|acted_on| track.price() - acted_on);
                let on_its_way: f64 = ks.iter().zip(still_to_act).map(|(k, step)| k * step).sum();
                error += chance * filter.state.error - on_its_way;
            }
            error / mean_k
        };
        tracks.map(correction).collect()
    }

    /// The chance that shares are steady but for chance.
    pub(crate) fn chance_of_steadiness(&self) -> f64 {
        let is_steady = |noise: &Noise| noise.drift < STEADY_DRIFT && noise.dispersion <= 1.0;
        let noises = NOISES.iter().zip(self.noise_chances());
        noises.filter(|(noise, _)| is_steady(noise)).map(|(_, chance)| chance).sum()
    }

    /// The k that clients seem to act by, and the rounds by which they seem to be late.
    pub(crate) fn estimate(&self) -> (f64, f64) {
        let mut log_k = 0.0;
        let mut lag = 0.0;
        for (row, rounds) in self.client_chances().iter().zip(&LAGS) {
            log_k += row.iter().zip(KS).map(|(chance, k)| chance * k.ln()).sum::<f64>();
            lag += row.iter().sum::<f64>() * mean_lag(rounds);
        }
        (log_k.exp(), lag)
    }

    fn noise_chances(&self) -> [f64; NOISES.len()] {
        self.chances.each_ref().map(|table| table.as_flattened().iter().sum())
    }

    fn client_chances(&self) -> Table {
        from_fn(|lag| from_fn(|k| self.chances.iter().map(|table| table[lag][k]).sum()))
    }

    fn allow_for_change(&mut self, samples: &mut [Sample<'_>], clients: &Table) {
        let noises = self.noise_chances();
        let change = NEW_NOISE + NEW_CLIENTS;
        let owed_to_change: [f64; NOISES.len()] = from_fn(|index| {
            let new = change * NOISES[index].prior;
            new / (new + (1.0 - change) * noises[index])
        });
        samples.iter_mut().for_each(|sample| sample.track.mix(&noises, &owed_to_change));
        let prior = prior();
        for (table, noise) in self.chances.iter_mut().zip(&NOISES) {
            let fresh = clients.as_flattened().iter().zip(prior.as_flattened());
            for (chance, (known, prior)) in table.as_flattened_mut().iter_mut().zip(fresh) {
                *chance = (1.0 - change) * *chance
                    + noise.prior * (NEW_NOISE * known + NEW_CLIENTS * prior);
            }
        }
    }

    /// Applies Bayes' rule, given the logarithms of the likelihoods.
    fn weigh(&mut self, fits: [Table; NOISES.len()]) {
        let fits = fits.as_flattened().as_flattened();
        let chances = self.chances.as_flattened_mut().as_flattened_mut();
        let best = fits.iter().copied().fold(f64::NEG_INFINITY, f64::max);
        chances.iter_mut().zip(fits).for_each(|(chance, fit)| *chance *= (fit - best).exp());
        let sum: f64 = chances.iter().sum();
        chances.iter_mut().for_each(|chance| *chance /= sum);
    }
}

/// Gives the samples to the filters for one noise. Returns the logarithm of their likelihood under
/// that noise, for each lag and k.
fn filter(samples: &mut [Sample<'_>], observed: &[State], index: usize) -> Table {
    let noise = &NOISES[index];
    let weights: Vec<f64> =
        samples.iter().map(|s| 1.0 / s.track.filters[index].surprise(noise, s.chance)).collect();
    let total: f64 = weights.iter().sum();
    let new_in = |(sample, state): (&Sample<'_>, &State)| {
        state.plus(-1.0, &sample.track.filters[index].state)
    };
    let mut news: Vec<State> = samples.iter().zip(observed).map(new_in).collect();
    // What all replicas' news have in common says nothing, since shares add up to 1.
    let common = State::sum(weights.iter().map(|weight| weight / total).zip(&news));
    for (sample, news) in samples.iter_mut().zip(&mut news) {
        *news = news.plus(-1.0, &common);
        sample.track.filters[index].add(news, noise, sample.chance);
    }

    let sum = |of: &dyn Fn(&State) -> f64| -> f64 {
        news.iter().zip(&weights).map(|(news, weight)| weight * of(news)).sum()
    };
    let errors = sum(&|news| news.error.powi(2));
    let spread = total.ln() - weights.iter().map(|weight| weight.ln()).sum::<f64>();
    from_fn(|lag| {
        let products = sum(&|news| news.error * news.prices[lag]);
        let prices = sum(&|news| news.prices[lag].powi(2));
        KS.map(|k| -(errors + 2.0 * k * products + k * k * prices + spread) / 2.0)
    })
}

fn mean_lag(rounds: &Range<usize>) -> f64 {
    (rounds.start + rounds.end - 1) as f64 / 2.0
}

/// The chance of each lag and k before any evidence.
fn prior() -> Table {
    let ks = KS.map(|k| (-((k / USUAL_K).ln() / K_SPREAD).powi(2) / 2.0).exp());
    let table = LAGS.map(|lag| ks.map(|k| k / (1.0 + mean_lag(&lag)).powf(LAG_DOUBT)));
    let sum: f64 = table.as_flattened().iter().sum();
    table.map(|row| row.map(|chance| chance / sum))
}

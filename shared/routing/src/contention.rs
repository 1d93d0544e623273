//! Finds the model by which a server slows under load.
//!
//! A few models, each with a few numbers of slots, compete at explaining the times seen. A distant
//! server that is never busy is best explained by no limit at all, and that is where they start.

use std::time::{Duration, Instant};

use super::contention_model::{ContentionModel, Discipline, Overlap};

const SLOTS: [f32; 18] =
    [1., 2., 3., 4., 5., 6., 8., 10., 12., 16., 24., 32., 48., 64., 96., 128., 256., 512.];
pub(crate) const MAX_SLOTS: f32 = SLOTS[SLOTS.len() - 1];
const DISCIPLINES: [Discipline; 2] = [Discipline::Share, Discipline::Queue];
/// Every number of slots under every discipline, and then the model with no limit.
const UNLIMITED: usize = SLOTS.len() * DISCIPLINES.len();
const MODELS: usize = UNLIMITED + 1;
/// Scoring costs about a microsecond, and is done at most this often.
const SCORING_PERIOD: Duration = Duration::from_micros(500);
/// The same once the memory is full.
const SETTLED_SCORING_PERIOD: Duration = Duration::from_millis(2);
/// An error counts as at most this, as a logarithm: it may be a hiccup.
const OUTLIER: f32 = 3.0;
/// The same for a request that was quicker than expected, as some always are by far.
const QUICK_OUTLIER: f32 = 1.5;
/// Added to each mean square error, so that differences within timer noise prove nothing.
const NOISE: f32 = 0.01;
/// How many samples a model is judged on.
const MEMORY: f32 = 2000.0;
/// Over how many a model's slowness follows the times, and how many more for each request in
/// progress. Any quicker, and it would follow a rising load that the model ought to explain.
const SLOWNESS_MEMORY: f32 = 32.0;
const SLOWNESS_MEMORY_PER_REQUEST: f32 = 20.0;
/// How many samples the usual count remembers.
const COUNT_MEMORY: f32 = 64.0;
/// Leads in the logarithm of likelihood: to prove a limit, to replace a model, and to rule out a
/// number of slots.
const PROOF: f32 = 5.0;
const REPLACEMENT: f32 = 3.0;
const REFUTATION: f32 = 2.0;
/// What a model gains for each unit in the logarithm of its slots, up to the usual count.
const PLAUSIBILITY: f32 = 10.0;
/// The standard errors by which time must rise with the count at the start, to prove a limit.
const SIGNIFICANCE: f32 = 3.0;
/// With no proof, a server is taken to have at least this part of its usual count as slots.
const MIN_SLOTS: f32 = 0.7;

/// How well one model explains the times.
#[derive(Clone, Copy, Debug, Default)]
struct Score {
    /// The logarithm of the server's slowness, if the model is true.
    slowness: f32,
    square_error: f32,
    /// The mean evidence for it in the order of ending.
    order: f32,
}

/// A running correlation.
#[derive(Clone, Copy, Debug, Default)]
struct Correlation {
    means: [f32; 2],
    variances: [f32; 2],
    covariance: f32,
}

impl Correlation {
    fn add(&mut self, pair: [f32; 2], memory: f32) {
        let before = [0, 1].map(|i| pair[i] - self.means[i]);
        for i in [0, 1] {
            self.means[i] += before[i] / memory;
            self.variances[i] +=
                (before[i] * (pair[i] - self.means[i]) - self.variances[i]) / memory;
        }
        self.covariance += (before[0] * (pair[1] - self.means[1]) - self.covariance) / memory;
    }

    /// How many standard errors it lies above 0, after this many `samples`.
    fn significance(&self, samples: f32) -> f32 {
        let r = self.covariance / (self.variances[0] * (self.variances[1] + NOISE) + 1e-9).sqrt();
        r * ((samples - 2.0).max(0.0) / (1.0 - r * r).max(1e-3)).sqrt()
    }
}

/// The models that count long requests, or those that do not.
#[derive(Clone, Debug)]
struct Candidates {
    counts_long: bool,
    /// Each model's scores on the short requests, and on the long ones.
    scores: [[Score; 2]; MODELS],
    /// Of time with the count at the start, likewise. A slow request overlaps more others just by
    /// lasting longer, so only the count at its start shows that load is what makes requests slow.
    correlations: [Correlation; 2],
    /// The mean number of requests at once.
    usual_count: f32,
    proven: usize,
    cautious: usize,
    /// How well its best model fits.
    likelihood: f32,
}

#[derive(Clone, Debug)]
pub(crate) struct Contention {
    /// Without the long requests, and with them.
    candidates: [Candidates; 2],
    /// How many short requests have been scored, and how many long ones.
    samples: [f32; 2],
    scored: Option<Instant>,
}

impl Default for Contention {
    fn default() -> Self {
        let candidates = [false, true].map(Candidates::new);
        Self { candidates, samples: [0.0; 2], scored: None }
    }
}

impl Contention {
    /// The model that the evidence demands; that with no limit until the server is seen to slow.
    pub(crate) fn proven(&self, counts_long: bool) -> ContentionModel {
        let candidates = &self.candidates[usize::from(counts_long)];
        candidates.contention_model(candidates.proven)
    }

    /// The model to route by: the proven one, or else the fewest slots that are not yet ruled out.
    /// Where times scatter too widely to prove anything, that comes down to counting requests.
    pub(crate) fn cautious(&self, counts_long: bool) -> ContentionModel {
        let candidates = &self.candidates[usize::from(counts_long)];
        candidates.contention_model(candidates.cautious)
    }

    /// The logarithm of the server's slowness under the proven model.
    pub(crate) fn slowness(&self, counts_long: bool) -> f32 {
        let candidates = &self.candidates[usize::from(counts_long)];
        candidates.scores[candidates.proven][usize::from(self.samples[0] == 0.0)].slowness
    }

    /// The logarithm of how much likelier the times are if long requests hold slots.
    pub(crate) fn evidence_of_work(&self) -> f32 {
        self.candidates[1].likelihood - self.candidates[0].likelihood
    }

    /// Lets the samples to come outweigh those so far. A model stands until another beats it.
    pub(crate) fn forget(&mut self) {
        self.samples = self.samples.map(|samples| samples.min(2.0));
    }

    /// Records a request that took `exp(slowness)` times its cost.
    pub(crate) fn on_sample(&mut self, now: Instant, slowness: f32, overlap: &Overlap) {
        let period = if self.samples[0] < MEMORY { SCORING_PERIOD } else { SETTLED_SCORING_PERIOD };
        if self.scored.is_some_and(|at| now < at + period) {
            return;
        }
        self.scored = Some(now);
        let kind = usize::from(overlap.is_long);
        self.samples[kind] = (self.samples[kind] + 1.0).min(MEMORY);
        let memory = SLOWNESS_MEMORY + SLOWNESS_MEMORY_PER_REQUEST * self.candidates[0].usual_count;
        for candidates in &mut self.candidates {
            candidates.score(slowness, overlap, self.samples, memory);
            candidates.choose(self.samples);
        }
    }
}

impl Candidates {
    fn new(counts_long: bool) -> Self {
        Self {
            counts_long,
            scores: [Default::default(); MODELS],
            correlations: Default::default(),
            usual_count: 1.0,
            proven: UNLIMITED,
            cautious: 0,
            likelihood: 0.0,
        }
    }

    fn contention_model(&self, index: usize) -> ContentionModel {
        let counts_long = self.counts_long;
        match DISCIPLINES.get(index / SLOTS.len()) {
            Some(&discipline) => {
                ContentionModel { discipline, slots: SLOTS[index % SLOTS.len()], counts_long }
            }
            None => ContentionModel::sharing(f32::INFINITY, counts_long),
        }
    }

    /// The models' slowness follows the times over `memory` samples.
    fn score(&mut self, slowness: f32, overlap: &Overlap, samples: [f32; 2], memory: f32) {
        let kind = usize::from(overlap.is_long);
        let count = overlap.counts.at_start[usize::from(self.counts_long)];
        if self.counts_long || !overlap.is_long {
            let counted = samples[0] + if self.counts_long { samples[1] } else { 0.0 };
            self.usual_count += (count - self.usual_count) / counted.min(COUNT_MEMORY);
            self.correlations[kind].add([count.ln(), slowness], samples[kind]);
        }
        let samples = samples[kind];
        for index in 0..MODELS {
            let contention_model = self.contention_model(index);
            let score = &mut self.scores[index][kind];
            let stretch = contention_model.stretch(overlap);
            let alone = if stretch > 1.0 { slowness - stretch.ln() } else { slowness };
            if samples == 1.0 {
                score.slowness = alone;
                continue;
            }
            let error = (alone - score.slowness).clamp(-QUICK_OUTLIER, OUTLIER);
            score.order += (contention_model.order_evidence(overlap) - score.order) / samples;
            score.slowness += error / samples.min(memory);
            score.square_error += (error * error - score.square_error) / samples;
        }
    }

    fn choose(&mut self, samples: [f32; 2]) {
        // The logarithm of the likelihood of the times under each model, but for a constant.
        let fits = self.scores.map(|scores| {
            let kinds = scores.iter().zip(samples).filter(|(_, samples)| *samples > 1.0);
            let fit = |(score, samples): (&Score, f32)| {
                -(samples - 1.0) / 2.0 * (score.square_error + NOISE).ln()
            };
            kinds.map(fit).sum::<f32>()
        });
        // The order of ending tells limits apart, but cannot show that there is one: requests of
        // equal cost keep their order anywhere.
        let order = |index: usize| {
            samples[0] * self.scores[index][0].order + samples[1] * self.scores[index][1].order
        };
        // Models with fewer slots than were ever in use fit alike, so the one nearest to them wins.
        let plausibility = SLOTS.map(|slots| PLAUSIBILITY * slots.min(self.usual_count).ln());
        let merit = |index: usize| fits[index] + order(index) + plausibility[index % SLOTS.len()];
        let merits = (0..UNLIMITED).rev().map(|index| (merit(index), index));
        let (top, best) = merits.max_by(|a, b| a.0.total_cmp(&b.0)).unwrap_or((0.0, UNLIMITED));

        let over_unlimited = fits[best] - fits[UNLIMITED];
        let is_correlated = (self.correlations.iter().zip(samples))
            .any(|(correlation, samples)| correlation.significance(samples) > SIGNIFICANCE);
        let proven = match self.proven {
            UNLIMITED if over_unlimited > PROOF && is_correlated => best,
            UNLIMITED => UNLIMITED,
            old if over_unlimited < 0.0 && fits[UNLIMITED] > fits[old] + REPLACEMENT => UNLIMITED,
            old if top - merit(old) > REPLACEMENT => best,
            old => old,
        };
        let is_possible = |&index: &usize| {
            SLOTS[index] >= MIN_SLOTS * self.usual_count
                && fits[UNLIMITED] - fits[index] < REFUTATION
        };
        self.cautious = match proven {
            UNLIMITED => (0..SLOTS.len()).find(is_possible).unwrap_or(UNLIMITED),
            proven => proven,
        };
        self.likelihood = (fits[best] + order(best)).max(fits[UNLIMITED]);
        self.proven = proven;
    }
}

#[cfg(test)]
mod tests {
    use super::super::contention_model::Counts;
    use super::*;

    /// After 600 requests, each with its counts at the start and on average, and its time over its cost.
    fn after(sample: impl Fn(u32) -> (f32, f32, f32)) -> Contention {
        let mut contention = Contention::default();
        let start = Instant::now();
        for number in 0..600 {
            let (at_start, on_average, time) = sample(number);
            let counts =
                Counts { at_start: [at_start; 2], on_average: [on_average; 2], ..Counts::ALONE };
            let overlap =
                Overlap { counts, relative_cost: [1.0; 2], costs_vary: false, is_long: false };
            contention.on_sample(start + number * Duration::from_millis(10), time.ln(), &overlap);
        }
        contention
    }

    fn cycle(number: u32, least: u32, most: u32) -> f32 {
        (least + number % (most - least + 1)) as f32
    }

    #[test]
    fn a_limit_is_proven_only_by_the_count_that_requests_meet_on_arrival() {
        let proven = |at_start: fn(f32) -> f32| {
            let sample = |number| {
                let count = cycle(number, 1, 12);
                (at_start(count), count, (count / 4.0).max(1.0))
            };
            after(sample).proven(false).slots
        };
        assert_eq!((proven(|count| count), proven(|_| 3.0)), (4.0, f32::INFINITY));
    }

    #[test]
    fn of_limits_that_fit_alike_the_one_nearest_to_the_count_wins() {
        let sample = |number| {
            let count = cycle(number, 8, 30);
            (count, count, count / 4.0)
        };
        assert_eq!(after(sample).proven(false).slots, 8.0);
    }

    #[test]
    fn with_no_proof_the_fewest_slots_stand_that_are_not_ruled_out_nor_far_below_the_count() {
        let unslowed = after(|number| (cycle(number, 1, 8), cycle(number, 1, 8), 1.0));
        assert_eq!(unslowed.cautious(false).slots, 8.0);
        assert_eq!(after(|_| (20.0, 20.0, 1.0)).cautious(false).slots, 16.0);
    }
}

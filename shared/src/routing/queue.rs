//! Tells a queue from a mere delay.
//!
//! A server with c slots is taken to answer the n-th concurrent request in `s · max(1, n/c)`.
//! A few values of c compete at predicting the times seen. A distant server that is never busy
//! is best explained by no limit at all, and that is also where the model starts.

use std::time::{Duration, Instant};

use super::average::{Average, RESOLUTION};

const CANDIDATES: [f32; 16] =
    [1., 2., 3., 4., 6., 8., 12., 16., 24., 32., 48., 64., 128., 256., 512., f32::INFINITY];
const UNLIMITED: usize = CANDIDATES.len() - 1;
/// How many samples a candidate is judged on.
const MEMORY: f32 = 256.0;
/// The candidates' cost is bounded by scoring them at most this often.
const SCORING_PERIOD: Duration = Duration::from_micros(500);

/// What has been learned of one server from its response times.
#[derive(Clone, Debug)]
pub struct QueueModel {
    service: Average,
    /// For each candidate, its own estimate of s and its mean error.
    rivals: [(f32, f32); CANDIDATES.len()],
    chosen: usize,
    samples: u32,
    scored: Option<Instant>,
}

impl Default for QueueModel {
    fn default() -> Self {
        let (service, rivals) = Default::default();
        Self { service, rivals, chosen: UNLIMITED, samples: 0, scored: None }
    }
}

impl QueueModel {
    /// Seconds that a request takes with no queue; `None` before the first sample.
    pub fn service(&self) -> Option<f64> {
        self.service.value()
    }

    /// How many requests are served at once; `None` until queueing has been seen.
    pub fn slots(&self) -> Option<u32> {
        (self.chosen != UNLIMITED).then(|| CANDIDATES[self.chosen] as u32)
    }

    /// By what factor the request at `position` (1 for a lone one) is slower than a lone one.
    pub fn slowdown(&self, position: f64) -> f64 {
        (position / f64::from(CANDIDATES[self.chosen])).max(1.0)
    }

    /// Records that the request at `position` took `seconds`.
    pub fn on_sample(&mut self, now: Instant, position: u32, seconds: f64) {
        if self.scored.is_none_or(|at| now >= at + SCORING_PERIOD) {
            self.scored = Some(now);
            self.score(position as f32, seconds.max(RESOLUTION) as f32);
        }
        self.service.add(seconds / self.slowdown(position.into()));
    }

    pub(super) fn service_mut(&mut self) -> &mut Average {
        &mut self.service
    }

    fn score(&mut self, position: f32, seconds: f32) {
        self.samples = self.samples.saturating_add(1);
        let samples = self.samples as f32;
        for ((service, error), slots) in self.rivals.iter_mut().zip(CANDIDATES) {
            let alone = seconds / (position / slots).max(1.0);
            if self.samples == 1 {
                *service = alone;
                continue;
            }
            // The deviance of an exponential time, bounded against outliers.
            let ratio = (alone / *service).clamp(0.05, 8.0);
            *error += (ratio - ratio.ln() - 1.0 - *error) / samples.min(MEMORY);
            *service += (*service * ratio - *service) / samples.min(32.0);
        }
        // A rival must win clearly, so that what was learned under load outlasts a quiet spell.
        let margin = 1.02 + 4.0 / samples;
        let error = |index: usize| self.rivals[index].1;
        let best = (0..CANDIDATES.len()).rev().min_by(|&a, &b| error(a).total_cmp(&error(b)));
        if let Some(best) = best.filter(|&best| error(best) * margin + 1e-3 < error(self.chosen)) {
            let correction = f64::from(self.rivals[best].0 / self.rivals[self.chosen].0);
            self.service.restart(self.service().unwrap_or_default() * correction, 8.0);
            self.chosen = best;
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::SmallRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    /// A model of a server whose requests take 40 ms on average, exponentially.
    fn learned(slots: u32) -> QueueModel {
        let (mut model, mut rng) = (QueueModel::default(), SmallRng::seed_from_u64(1));
        let start = Instant::now();
        for step in 0..2000 {
            let position: u32 = rng.random_range(1..=12);
            let mut exponential = || -0.04 * rng.random::<f64>().ln();
            let waiting: f64 = (slots..position).map(|_| exponential() / f64::from(slots)).sum();
            model.on_sample(start + Duration::from_millis(step), position, waiting + exponential());
        }
        model
    }

    #[test]
    fn a_queue_is_found_where_there_is_one() {
        let model = learned(4);
        assert!(matches!(model.slots(), Some(3 | 4)), "{model:?}");
        assert!((0.028..0.05).contains(&model.service().unwrap()));
    }

    #[test]
    fn a_delay_is_not_taken_for_a_queue() {
        assert_eq!(learned(1000).slots(), None);
    }
}

//! The routing rule and its tunables.

/// How T is estimated.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Estimator {
    /// Unloaded time plus expected queueing.
    Predictive,
    /// Each replica's mean over the site's last batch of this many requests.
    Window(u32),
}

/// The tunables of the rule.
#[derive(Clone, Copy, Debug)]
pub struct Rule {
    /// The exponent: 0 spreads requests evenly, and more favours the best replica more.
    pub k: f64,
    /// The least chance of each live replica, 0 to 1. `None` picks one that suits the list.
    pub min_probability: Option<f64>,
    /// How T is estimated.
    pub estimator: Estimator,
}

impl Default for Rule {
    fn default() -> Self {
        Self { k: 6.0, min_probability: None, estimator: Estimator::Predictive }
    }
}

impl Rule {
    /// Keeps the sum of any number of weights finite.
    const MAX_LOG_WEIGHT: f64 = 300.0;
    /// The default least chance. A replica that has become quick is noticed within about 500
    /// requests.
    const USUAL_FLOOR: f64 = 0.002;
    /// The most that the usual floors add up to, so that a long list's worst members stay out of
    /// the slowest hundredth of requests.
    const USUAL_FLOORS_IN_ALL: f64 = 0.006;
    /// The same for the window estimator, which has no other way to notice. WebSeAl's nine slower
    /// mirrors got 4.6% together.
    const WINDOW_FLOOR: f64 = 0.005;
    const WINDOW_FLOORS_IN_ALL: f64 = 0.05;

    /// The least chance of each of `live` replicas.
    pub fn floor(&self, live: usize) -> f64 {
        let even = 1.0 / live.max(1) as f64;
        let usual = match self.estimator {
            Estimator::Predictive => Self::USUAL_FLOOR.min(Self::USUAL_FLOORS_IN_ALL * even),
            Estimator::Window(_) => Self::WINDOW_FLOOR.min(Self::WINDOW_FLOORS_IN_ALL * even),
        };
        self.min_probability.unwrap_or(usual).min(even)
    }

    /// The weight `1/cost^k` relative to that of a reference, from the logarithms of both costs.
    /// It is never 0 or infinite.
    pub(crate) fn weight(&self, log_cost: f64, log_reference: f64) -> f64 {
        (self.k * (log_reference - log_cost))
            .clamp(-Self::MAX_LOG_WEIGHT, Self::MAX_LOG_WEIGHT)
            .exp()
    }

    /// The factor c for which the chances `max(floor, c·weight)` add up to 1. A weight of 0 marks
    /// a replica that is not live.
    pub(crate) fn scale(weights: &[f64], floor: f64) -> f64 {
        let mut scale = 1.0 / weights.iter().sum::<f64>();
        // Each round can only add replicas to those at the floor.
        loop {
            let mut rest = 1.0;
            let mut sum = 0.0;
            for &weight in weights.iter().filter(|&&weight| weight > 0.0) {
                if scale * weight < floor { rest -= floor } else { sum += weight }
            }
            if sum == 0.0 || rest / sum >= scale {
                return scale;
            }
            scale = rest / sum;
        }
    }

    /// Each replica's chance, given the logarithm of w·T for those that are live.
    pub fn probabilities(&self, log_costs: &[Option<f64>]) -> Vec<f64> {
        let best = log_costs.iter().flatten().copied().fold(f64::INFINITY, f64::min);
        let weights: Vec<f64> =
            log_costs.iter().map(|cost| cost.map_or(0.0, |cost| self.weight(cost, best))).collect();
        let floor = self.floor(log_costs.iter().flatten().count());
        let scale = Self::scale(&weights, floor);
        weights.iter().map(|&w| if w > 0.0 { floor.max(scale * w) } else { 0.0 }).collect()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn assert_chances(k: f64, floor: f64, expected: [f64; 4]) {
        let rule = Rule { k, min_probability: Some(floor), ..Rule::default() };
        let chances = rule.probabilities(&[Some(0.0), Some(2f64.ln()), None, Some(4f64.ln())]);
        assert!(chances.iter().zip(expected).all(|(a, b)| (a - b).abs() < 1e-9), "{chances:?}");
    }

    #[test]
    fn those_above_the_floor_share_the_rest_by_the_rule() {
        assert_chances(1.0, 0.0, [4.0 / 7.0, 2.0 / 7.0, 0.0, 1.0 / 7.0]);
        assert_chances(2.0, 0.1, [0.72, 0.18, 0.0, 0.1]);
        assert_chances(1e6, 0.1, [0.8, 0.1, 0.0, 0.1]);
        assert_chances(2.0, 0.9, [1.0 / 3.0, 1.0 / 3.0, 0.0, 1.0 / 3.0]);
    }

    proptest! {
        #[test]
        fn chances_add_up_respect_the_floor_and_favour_the_cheap(
            costs in prop::collection::vec(prop::option::weighted(0.8, -20.0..20.0f64), 1..40),
            k in 0.0..100.0,
            min_probability in prop::option::of(0.0..0.6),
        ) {
            let rule = Rule { k, min_probability, ..Rule::default() };
            let chances = rule.probabilities(&costs);
            let live: Vec<(f64, f64)> =
                costs.iter().zip(&chances).filter_map(|(cost, p)| Some(((*cost)?, *p))).collect();
            prop_assert!((chances.iter().sum::<f64>() - f64::from(!live.is_empty())).abs() < 1e-9);
            for (cost, chance) in &live {
                prop_assert!(*chance >= rule.floor(live.len()));
                prop_assert!(live.iter().all(|(other, theirs)| cost > other || chance >= theirs));
            }
        }
    }
}

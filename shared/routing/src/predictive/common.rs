//! What is known of a site's replicas together, which stands in for what is not known of one.

use std::time::{Duration, Instant};

use super::Predictive;
use crate::costs::{Cost, Costs};
use crate::waits::Waits;
use crate::{Class, ProbeBudget, mean};

#[derive(Default)]
pub(crate) struct Common {
    pub(crate) costs: Costs,
    pub(crate) waits: Waits,
    pub(crate) probe_budget: ProbeBudget,
    /// The first attempts made so far.
    pub(crate) draws: u64,
    /// What turns the logarithm of a service time that was told into that of a slowness.
    pub(super) scale: Option<f32>,
    /// Means over the replicas, of the logarithms of distance, slowness and capacity.
    pub(super) distance: Option<f32>,
    pub(super) slowness: f32,
    pub(super) capacity: f64,
    /// The mean of the replicas' slots. One with no proven limit is taken to have as many. Otherwise the
    /// first to show that it has room would keep the load, and its equals never get to show theirs.
    pub(super) slots: f32,
    /// Seconds that the site asks to have added to every T.
    pub(crate) tolerance: f64,
    /// For how long a cold replica's own slowness is overlooked.
    pub(crate) warm_up: Duration,
    /// When a request to a server with no agent was last seen to be held up by others.
    pub(super) held_up: Option<Instant>,
}

impl Common {
    /// The cost that a request is drawn by. Where shares are steered, all that work are taken for
    /// typical ones. A low price would otherwise draw the expensive ones, whose queue would drive
    /// off the many cheap, and so lower the share that it was meant to raise.
    pub(crate) fn cost_to_draw_by(&self, class: Class) -> Cost {
        let cost = self.costs.of(class);
        if self.tolerance > 0.0 && !self.costs.is_waiting(&cost) {
            self.costs.at_work()
        } else {
            cost
        }
    }

    /// Brings the means up to date.
    pub(crate) fn survey<'a>(&mut self, replicas: impl Iterator<Item = &'a Predictive> + Clone) {
        let hinted = replicas.clone().filter(|replica| replica.is_hinted);
        // Server agents judge for themselves, and tell which classes wait.
        self.costs.long.judge(match hinted.clone().next() {
            Some(_) => f32::NEG_INFINITY,
            None => replicas.clone().map(|replica| replica.model.evidence_of_work()).sum(),
        });
        self.distance = mean(hinted.map(|r| r.distance.value().into())).map(|mean| mean as f32);
        let slowness = replicas.clone().filter_map(|replica| replica.slowness(self));
        self.slowness = mean(slowness.map(f64::from)).unwrap_or(0.0) as f32;
        let slots = replicas.clone().map(|replica| replica.slots(&self.costs).into());
        self.slots = mean(slots).unwrap_or(1.0) as f32;
        let capacities = replicas.clone().filter_map(Predictive::capacity);
        self.capacity = mean(capacities.map(f64::ln)).unwrap_or(0.0);
    }
}

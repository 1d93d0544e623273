//! Keeps the weights that replicas are drawn by, at a cost that does not grow with the list.
//!
//! A short list is weighed anew for each request, with that request's class, up to a rate limit. In
//! a long one the weights are for a typical request. Each is renewed whenever a request to its replica
//! starts or ends; all also drift with time, and are renewed together after as many draws as pay
//! for that.

use std::hash::Hash;
use std::time::{Duration, Instant};

use rand::Rng;

use super::{Entry, Router};
use crate::Rule;
use crate::costs::Cost;
use crate::rate_limit::RateLimit;
use crate::replica::Basis;

/// The longest list that is short, and how many replicas of a longer one each draw pays to renew.
const SHORT_LIST: usize = 16;
const RENEWALS_PER_DRAW: usize = 8;
const MAX_UNRENEWED: Duration = Duration::from_millis(100);
/// T, in seconds, while no replica has answered.
const FIRST_GUESS: f64 = 0.1;

/// The figures of the last renewal.
#[derive(Default)]
pub(super) struct Renewal {
    at: Option<Instant>,
    surveyed: Option<Instant>,
    draws_since: usize,
    /// The cost that it was for.
    cost: Cost,
    limit: RateLimit,
    /// The least w·T and the T of that replica.
    pub(super) best: (f64, f64),
    /// The geometric mean of T, over the cost that it was worked out for.
    typical: Option<f64>,
    /// The rank whose replicas are drawn.
    rank: u32,
    pub(super) floor: f64,
    pub(super) scale: f64,
    /// Replicas that should get a request out of turn.
    pub(super) due: Vec<usize>,
}

impl Renewal {
    pub(super) fn expire(&mut self) {
        self.at = None;
        self.surveyed = None;
    }

    pub(super) fn is_old(&self, now: Instant) -> bool {
        self.at.is_none_or(|at| now > at + MAX_UNRENEWED)
    }
}

impl<T: Clone + Eq + Hash> Router<T> {
    pub(super) fn is_short(&self) -> bool {
        self.entries.len() <= SHORT_LIST
    }

    /// Counts a draw for a request of this cost, and renews the weights if they will not do for it.
    pub(super) fn weigh_for_draw(&mut self, now: Instant, rng: &mut impl Rng, cost: Cost) {
        if self.is_stale(now) && !self.keeps_short_list(now, &cost) {
            self.renew(now, rng, cost);
        }
        self.renewal.draws_since += 1;
    }

    pub(super) fn basis(&self, cost: Cost) -> Basis<'_> {
        let typical = self.renewal.typical.map_or(FIRST_GUESS, |per| per * f64::from(cost.mean));
        Basis { estimator: self.rule.estimator, common: &self.common, cost, typical }
    }

    /// Renews one replica's weight, unless the next draw will renew them all.
    pub(super) fn reweigh(&mut self, now: Instant, index: usize) {
        if self.is_stale(now) {
            return;
        }
        let Entry { state, rank, .. } = &self.entries[index];
        if *rank != self.renewal.rank {
            if *rank < self.renewal.rank && state.is_live() {
                self.renewal.expire();
            }
            return;
        }
        let basis = self.basis(self.common.costs.at_work());
        let estimate = state.estimate(now, &basis, state.measured(now, &basis));
        let cost = state.price() * estimate.with_tolerance();
        let weight = self.rule.weight((cost / self.renewal.best.0).ln(), 0.0);
        self.weights.set(index, if state.is_live() { weight } else { 0.0 });
    }

    /// Whether the next draw will renew all weights.
    fn is_stale(&self, now: Instant) -> bool {
        self.is_short()
            || self.renewal.is_old(now)
            || self.renewal.draws_since * RENEWALS_PER_DRAW >= self.entries.len()
            // The scale no longer fits, which would misstate the floor.
            || !(0.5..2.0).contains(&(self.renewal.scale * self.weights.total()))
    }

    /// Whether a short list's last weights will do for a request of this cost.
    fn keeps_short_list(&mut self, now: Instant, cost: &Cost) -> bool {
        let is_short = self.is_short();
        let Renewal { at, cost: last, limit, .. } = &mut self.renewal;
        is_short
            && !limit.take(now)
            && at.is_some()
            && cost.is_long == last.is_long
            && (0.5..2.0).contains(&(cost.mean / last.mean))
    }

    pub(super) fn renew(&mut self, now: Instant, rng: &mut impl Rng, cost: Cost) {
        let cost = if self.is_short() { cost } else { self.common.costs.at_work() };
        // The means move slowly, once a client has made more than a few requests.
        let is_new = self.common.draws < SHORT_LIST as u64;
        if is_new || self.renewal.surveyed.is_none_or(|at| now > at + MAX_UNRENEWED) {
            let live = self.entries.iter().filter(|entry| entry.state.is_live());
            self.common.survey(live.map(|entry| &entry.state.predictive));
            self.renewal.surveyed = Some(now);
            self.renewal.typical = self.typical(now, cost);
        }
        let mut weights = std::mem::take(&mut self.weights);
        let basis = self.basis(cost);
        let mut best = (f64::INFINITY, FIRST_GUESS);
        let mut live = 0;
        let drawn_rank = self.drawn_rank();
        weights.rebuild(self.entries.len(), |leaves| {
            for (leaf, Entry { state, rank, .. }) in leaves.iter_mut().zip(&self.entries) {
                let estimate = state.estimate(now, &basis, state.measured(now, &basis));
                let is_drawn = state.is_live() && *rank == drawn_rank;
                *leaf = if is_drawn {
                    state.price() * estimate.with_tolerance()
                } else {
                    f64::INFINITY
                };
                live += usize::from(is_drawn);
                best = if *leaf < best.0 { (*leaf, estimate.time) } else { best };
            }
            let weigh = |cost: f64| self.rule.weight((cost / best.0).ln(), 0.0);
            leaves
                .iter_mut()
                .for_each(|leaf| *leaf = if leaf.is_finite() { weigh(*leaf) } else { 0.0 });
        });
        let renewal = &mut self.renewal;
        renewal.due.clear();
        renewal.due.extend((0..self.entries.len()).filter(|&index| {
            let entry = &self.entries[index];
            let is_unknown = entry.asked_at_move != Some(self.price_moves);
            let is_due = is_unknown || entry.state.health.is_due_a_trial(now);
            is_due && entry.rank <= drawn_rank && entry.state.told.is_none()
        }));
        // Without this, every client would try the same replicas first.
        rand::seq::SliceRandom::shuffle(&mut renewal.due[..], rng);
        renewal.rank = drawn_rank;
        renewal.floor = self.rule.floor(live);
        renewal.scale = if live > 0 { Rule::scale(weights.leaves(), renewal.floor) } else { 0.0 };
        renewal.at = Some(now);
        renewal.draws_since = 0;
        renewal.best = best;
        renewal.cost = cost;
        self.weights = weights;
    }

    /// The geometric mean of T over `cost`, among the live replicas whose speed is known. Those that
    /// warm up are measured against it, and so count only if there are no others.
    fn typical(&self, now: Instant, cost: Cost) -> Option<f64> {
        let basis = self.basis(cost);
        let mean = |are_warming| {
            let states = self.entries.iter().map(|entry| &entry.state);
            let live =
                states.filter(|state| state.is_live() && state.is_warming(now) == are_warming);
            crate::mean(live.filter_map(|state| Some(state.measured(now, &basis)?.time.ln())))
        };
        Some(mean(false).or_else(|| mean(true))?.exp() / f64::from(cost.mean))
    }
}

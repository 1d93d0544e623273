//! Draws one site's replicas by the rule, at a cost that does not grow with their number.
//!
//! A replica's weight is renewed whenever a request to it starts or ends. All weights also drift
//! with time, and are renewed together after as many draws as pay for that: before each draw,
//! for a short list.

use std::collections::HashMap;
use std::hash::Hash;
use std::time::{Duration, Instant};

use rand::{Rng, RngExt};
use serde::Serialize;

use super::replica::Replica;
use super::sum_tree::SumTree;
use super::{Budget, Estimator, Failure, Outcome, Rule};

/// How many replicas each draw pays to renew.
const RENEWALS_A_DRAW: usize = 8;
const LONGEST_UNRENEWED: Duration = Duration::from_millis(100);
/// T, in seconds, while no replica has answered.
const FIRST_GUESS: f64 = 0.1;
/// A price that moves by this much, as a logarithm, suggests that the others have moved too.
const PRICE_MOVE: f64 = 0.25;
/// An attempt is late after this many times the expected wait.
const LATE: f64 = 3.0;
/// The least that counts as late, in seconds; a busy machine's own pauses are about this long.
const LEAST_LATE: f64 = 0.03;

struct Entry<T> {
    item: T,
    id: u64,
    state: Replica,
    /// The logarithm of its price at the last notable move.
    price_mark: f64,
    /// The count of price moves when it was last asked; `None` if it never was.
    asked_at_move: Option<u32>,
}

/// A request on its way to a replica. It must be given back to [`Router::finish`].
#[derive(Clone, Copy, Debug)]
pub struct Attempt {
    index: usize,
    id: u64,
    /// Its place among our requests in flight to that replica, from 1.
    position: u32,
    /// How long to wait before sending a copy elsewhere is worth it.
    pub late_after: Duration,
}

/// One replica as the router sees it.
#[derive(Clone, Debug, Serialize)]
pub struct Standing {
    /// Its chance in the next draw.
    pub probability: f64,
    /// w.
    pub discount: f64,
    /// T in milliseconds, once it has answered.
    pub time_ms: Option<f64>,
    /// Why it is ejected, if it is.
    pub ejected: Option<Failure>,
    /// Our requests that it has yet to answer.
    pub in_flight: u32,
    /// Our requests to it so far.
    pub requests: u64,
}

/// The figures of the last renewal.
#[derive(Default)]
struct Renewal {
    at: Option<Instant>,
    draws_since: usize,
    /// The least w·T and the T of that replica.
    best: (f64, f64),
    /// The geometric mean of T.
    typical: f64,
    floor: f64,
    scale: f64,
    /// Replicas that should get a request out of turn.
    due: Vec<usize>,
}

/// The replicas of one site, each identified by a `T`.
pub struct Router<T> {
    rule: Rule,
    entries: Vec<Entry<T>>,
    weights: SumTree,
    renewal: Renewal,
    /// Bounds the requests spent on newcomers and on prices that may be out of date.
    curiosity: Budget,
    price_moves: u32,
    answers_in_window: u32,
    next_id: u64,
}

impl<T: Clone + Eq + Hash> Router<T> {
    /// A router with no replicas.
    pub fn new(rule: Rule) -> Self {
        Self {
            rule,
            entries: Vec::new(),
            weights: SumTree::default(),
            renewal: Renewal::default(),
            curiosity: Budget::new(0.05, 16.0),
            price_moves: 0,
            answers_in_window: 0,
            next_id: 0,
        }
    }

    /// Changes the rule, keeping what has been learned.
    pub fn set_rule(&mut self, rule: Rule) {
        self.rule = rule;
        self.renewal.at = None;
    }

    /// Replaces the list, keeping what has been learned of the replicas that stay.
    pub fn set_replicas(&mut self, items: impl IntoIterator<Item = T>) {
        let mut old: HashMap<T, Entry<T>> =
            self.entries.drain(..).map(|e| (e.item.clone(), e)).collect();
        let entry = |item| {
            old.remove(&item).unwrap_or_else(|| {
                self.next_id += 1;
                let state = Replica::default();
                Entry { item, id: self.next_id, state, price_mark: 0.0, asked_at_move: None }
            })
        };
        self.entries = items.into_iter().map(entry).collect();
        self.renewal.at = None;
    }

    /// Sets prices that were learned apart from any request.
    pub fn set_discounts(&mut self, discount_of: impl Fn(&T) -> Option<f64>) {
        for entry in &mut self.entries {
            discount_of(&entry.item).into_iter().for_each(|w| entry.state.set_discount(w));
        }
        self.renewal.at = None;
    }

    /// Starts a request's first attempt. `None` if the list is empty.
    pub fn start(&mut self, now: Instant, rng: &mut impl Rng) -> Option<(Attempt, &T)> {
        self.renew_if_stale(now, rng);
        self.curiosity.earn();
        if let Some(index) = self.next_due(now) {
            return Some(self.send(now, index, true));
        }
        let (floor, scale) = (self.renewal.floor, self.renewal.scale);
        let (floors, total) = (floor * self.entries.len() as f64, scale * self.weights.total());
        // Proposing by `floor + share` and accepting by the greater of the two draws exactly
        // by `max(floor, share)`. With every replica live, half the proposals or more pass.
        for _ in 0..if self.weights.total() > 0.0 { 32 } else { 0 } {
            let index = if rng.random::<f64>() * (floors + total) < floors {
                rng.random_range(0..self.entries.len())
            } else {
                self.weights.find(rng.random())
            };
            let share = scale * self.weights.leaves()[index];
            if share > 0.0 && rng.random::<f64>() * (floor + share) < floor.max(share) {
                return Some(self.send(now, index, share < floor));
            }
        }
        self.start_among(now, rng, 0, |_| true)
    }

    /// Starts an attempt at one of the replicas that are `allowed`, for a body of about `bytes`,
    /// with no minimum probability. Ejected replicas are used only if no other is allowed.
    /// The cost grows with the list: this is for retries and large downloads.
    pub fn start_among(
        &mut self,
        now: Instant,
        rng: &mut impl Rng,
        bytes: u64,
        allowed: impl Fn(&T) -> bool,
    ) -> Option<(Attempt, &T)> {
        self.renew_if_stale(now, rng);
        let candidates = self.entries.iter().enumerate().filter(|(_, entry)| allowed(&entry.item));
        // The greatest logarithm of a weight plus Gumbel noise is a draw by weight.
        let scored = candidates.map(|(index, Entry { state, .. })| {
            let cost = state.discount() * (self.time(now, state) + state.transfer_time(bytes));
            let noise = -(-rng.random::<f64>().ln()).ln();
            (state.is_live(), noise - self.rule.k * cost.ln(), index)
        });
        let (.., index) = scored.max_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)))?;
        Some(self.send(now, index, false))
    }

    /// Ends an attempt.
    pub fn finish(&mut self, attempt: &Attempt, now: Instant, outcome: Outcome) {
        self.update(attempt, now, |state| state.on_outcome(now, attempt.position, outcome));
        let (Outcome::Answered(answer), Some(index)) = (outcome, self.find(attempt)) else {
            return;
        };
        let entry = &mut self.entries[index];
        if let Some(price) = answer.discount.map(f64::ln) {
            if (price - entry.price_mark).abs() > PRICE_MOVE {
                entry.price_mark = price;
                self.price_moves = self.price_moves.wrapping_add(1);
            }
            entry.asked_at_move = Some(self.price_moves);
        }
        if let Estimator::Window(size) = self.rule.estimator {
            self.answers_in_window = (self.answers_in_window + 1) % size.max(1);
            if self.answers_in_window == 0 {
                self.entries.iter_mut().for_each(|entry| entry.state.window.close());
            }
        }
    }

    /// Blames the replica for something found out after its attempt had ended.
    pub fn blame(&mut self, attempt: &Attempt, now: Instant, cause: Failure) {
        self.update(attempt, now, |state| state.health.on_failure(now, cause));
    }

    /// Counts a large body as on its way. Returns its place among such, for `finish_transfer`.
    pub fn start_transfer(&mut self, attempt: &Attempt) -> u32 {
        let Some(index) = self.find(attempt) else { return 1 };
        self.entries[index].state.transfers += 1;
        self.entries[index].state.transfers
    }

    /// Ends a large body, with its rate in bytes a second if the replica was what limited it.
    pub fn finish_transfer(
        &mut self,
        attempt: &Attempt,
        now: Instant,
        place: u32,
        rate: Option<f64>,
    ) {
        self.update(attempt, now, |state| {
            state.transfers = state.transfers.saturating_sub(1);
            if let Some(rate) = rate {
                state.transfer.get_or_insert_default().on_sample(now, place, 1e6 / rate.max(1.0));
            }
        });
    }

    /// The attempt's replica, if it is still listed.
    pub fn replica(&self, attempt: &Attempt) -> Option<&T> {
        self.find(attempt).map(|index| &self.entries[index].item)
    }

    /// Whether another replica could answer a late request soon, with no queue to lengthen.
    pub fn is_worth_hedging(&self, attempt: &Attempt, now: Instant) -> bool {
        self.others(attempt).any(|state| {
            let time = self.time(now, state);
            time < attempt.late_after.as_secs_f64() && state.has_room_at(time)
        })
    }

    /// Whether the attempt's replica is still listed and not ejected.
    pub fn is_live(&self, attempt: &Attempt) -> bool {
        self.find(attempt).is_some_and(|index| self.entries[index].state.is_live())
    }

    /// Whether the attempt's replica has answered nothing for `long`, though it was asked.
    pub fn is_stalled(&self, attempt: &Attempt, now: Instant, long: Duration) -> bool {
        let since = self.find(attempt).and_then(|index| self.entries[index].state.silent_since);
        since.is_some_and(|since| now >= since + long)
    }

    /// The best rate, in bytes a second, that a large body could expect from another live replica;
    /// infinite if one of them has not been timed.
    pub fn best_other_rate(&self, attempt: &Attempt) -> f64 {
        self.others(attempt).map(|state| 1.0 / state.transfer_time(1)).fold(0.0, f64::max)
    }

    /// The replicas that are not ejected.
    pub fn live(&self) -> impl Iterator<Item = &T> {
        self.entries.iter().filter(|entry| entry.state.is_live()).map(|entry| &entry.item)
    }

    /// Every replica with its standing.
    pub fn standings(&self, now: Instant) -> Vec<(T, Standing)> {
        let costs: Vec<_> = self.entries.iter().map(|e| self.log_cost(now, &e.state)).collect();
        let standing = |(Entry { item, state, .. }, probability): (&Entry<T>, f64)| {
            let standing = Standing {
                probability,
                discount: state.discount(),
                time_ms: state.has_answered().then(|| self.time(now, state) * 1e3),
                ejected: state.health.ejected_for(),
                in_flight: state.in_flight,
                requests: state.requests,
            };
            (item.clone(), standing)
        };
        self.entries.iter().zip(self.rule.probabilities(&costs)).map(standing).collect()
    }

    /// The live replicas besides the attempt's.
    fn others(&self, attempt: &Attempt) -> impl Iterator<Item = &Replica> {
        self.entries.iter().filter(|e| e.id != attempt.id && e.state.is_live()).map(|e| &e.state)
    }

    fn find(&self, attempt: &Attempt) -> Option<usize> {
        match self.entries.get(attempt.index) {
            Some(entry) if entry.id == attempt.id => Some(attempt.index),
            _ => self.entries.iter().position(|entry| entry.id == attempt.id),
        }
    }

    fn time(&self, now: Instant, state: &Replica) -> f64 {
        let typical = if self.renewal.typical > 0.0 { self.renewal.typical } else { FIRST_GUESS };
        state.time(now, self.rule.estimator, typical)
    }

    fn log_cost(&self, now: Instant, state: &Replica) -> Option<f64> {
        state.is_live().then(|| (state.discount() * self.time(now, state)).ln())
    }

    /// `exploring` marks a request that goes to a replica for the sake of news, not speed.
    fn send(&mut self, now: Instant, index: usize, exploring: bool) -> (Attempt, &T) {
        let state = &self.entries[index].state;
        let (best_cost, best_time) = self.renewal.best;
        // A replica that the site has made cheap is meant to be waited for.
        let elsewhere = best_time.max(best_cost / state.discount());
        let own = self.time(now, state);
        let expected = if exploring { own.min(elsewhere) } else { own };
        let attempt = Attempt {
            index,
            id: self.entries[index].id,
            position: state.in_flight + 1,
            late_after: Duration::from_secs_f64((LATE * expected).clamp(LEAST_LATE, 3600.0)),
        };
        self.entries[index].asked_at_move = Some(self.price_moves);
        self.update(&attempt, now, |state| state.on_send(now));
        (attempt, &self.entries[index].item)
    }

    fn update(&mut self, attempt: &Attempt, now: Instant, change: impl FnOnce(&mut Replica)) {
        let Some(index) = self.find(attempt) else { return };
        change(&mut self.entries[index].state);
        if !self.is_stale(now) {
            let cost = self.log_cost(now, &self.entries[index].state);
            let best = self.renewal.best.0.ln();
            self.weights.set(index, cost.map_or(0.0, |cost| self.rule.weight(cost, best)));
        }
    }

    fn next_due(&mut self, now: Instant) -> Option<usize> {
        while let Some(index) = self.renewal.due.pop() {
            let entry = &self.entries[index];
            let unknown = entry.state.is_live() && entry.asked_at_move != Some(self.price_moves);
            if entry.state.health.is_due_a_trial(now) || unknown && self.curiosity.spend() {
                return Some(index);
            }
        }
        None
    }

    /// Whether the next draw will renew all weights.
    fn is_stale(&self, now: Instant) -> bool {
        self.renewal.at.is_none_or(|at| now > at + LONGEST_UNRENEWED)
            || self.renewal.draws_since * RENEWALS_A_DRAW >= self.entries.len()
            // The scale no longer fits, which would misstate the floor.
            || !(0.5..2.0).contains(&(self.renewal.scale * self.weights.total()))
    }

    fn renew_if_stale(&mut self, now: Instant, rng: &mut impl Rng) {
        if self.is_stale(now) {
            self.renew(now, rng);
        }
        self.renewal.draws_since += 1;
    }

    fn renew(&mut self, now: Instant, rng: &mut impl Rng) {
        let mut weights = std::mem::take(&mut self.weights);
        let (mut best, mut live) = ((f64::INFINITY, FIRST_GUESS), 0);
        let (mut log_sum, mut known) = (0.0, 0.0);
        weights.rebuild(self.entries.len(), |leaves| {
            for (leaf, Entry { state, .. }) in leaves.iter_mut().zip(&self.entries) {
                let time = self.time(now, state);
                *leaf = if state.is_live() { state.discount() * time } else { f64::INFINITY };
                live += usize::from(state.is_live());
                best = if *leaf < best.0 { (*leaf, time) } else { best };
                if state.has_answered() && state.is_live() {
                    (log_sum, known) = (log_sum + time.ln(), known + 1.0);
                }
            }
            let weigh = |cost: f64| self.rule.weight((cost / best.0).ln(), 0.0);
            leaves
                .iter_mut()
                .for_each(|leaf| *leaf = if leaf.is_finite() { weigh(*leaf) } else { 0.0 });
        });
        let mut due = std::mem::take(&mut self.renewal.due);
        due.clear();
        due.extend((0..self.entries.len()).filter(|&index| {
            let entry = &self.entries[index];
            entry.asked_at_move != Some(self.price_moves) || entry.state.health.is_due_a_trial(now)
        }));
        // Or every client would try the same replicas first.
        rand::seq::SliceRandom::shuffle(&mut due[..], rng);
        let floor = self.rule.floor(live);
        let scale = if live > 0 { Rule::scale(weights.leaves(), floor) } else { 0.0 };
        let typical = if known > 0.0 { f64::exp(log_sum / known) } else { FIRST_GUESS };
        self.renewal = Renewal { at: Some(now), draws_since: 0, best, typical, floor, scale, due };
        self.weights = weights;
    }
}

#[cfg(test)]
mod tests;

//! One site's replicas, and what each attempt teaches of them. `told` takes what is learned in
//! other ways, `weights` weighs them, and `draw` chooses among them.

mod affinity;
mod draw;
mod told;
mod weights;

use std::collections::HashMap;
use std::hash::Hash;
use std::time::{Duration, Instant};

use serde::Serialize;

pub use self::affinity::{CacheKey, stable_hash};
pub use self::draw::Request;
use self::weights::Renewal;
use super::predictive::Common;
use super::rate_limit::RateLimit;
use super::replica::Replica;
use super::seconds_since;
use super::sum_tree::SumTree;
use super::{Answer, Budget, Estimator, Failure, Finding, Outcome, Pending, Probed, Rule, Timing};

/// A price that moves by this much, as a logarithm, suggests that the others have moved too.
const PRICE_MOVE: f64 = 0.25;
/// The share of requests that may go to a replica just to find out how it does, and how many such
/// can be saved up.
const EXPLORATION: f32 = 0.05;
const EXPLORATION_RESERVE: f32 = 16.0;
/// A replica has room if waiting would add less than this part to its time.
const ROOMY: f64 = 0.3;
/// Overload is taken to explain a silence of up to this many times the wait at other replicas.
const SILENT_WAITS: f64 = 4.0;

struct Entry<T> {
    item: T,
    id: u64,
    state: Replica,
    /// The logarithm of its price at the last notable move.
    price_mark: f64,
    /// The count of price moves when it was last asked; `None` if it never was.
    asked_at_move: Option<u32>,
    /// It is drawn only while no live replica has a lower one.
    rank: u32,
    /// Its identity among all clients, for `affinity`.
    mark: u64,
    samples: RateLimit,
}

/// Names a replica for as long as it is listed.
#[derive(Clone, Copy, Debug)]
pub struct Key {
    index: usize,
    id: u64,
}

/// A request on its way to a replica. It must be given back to [`Router::finish`].
#[derive(Clone, Copy, Debug)]
pub struct Attempt {
    /// Its replica.
    pub key: Key,
    pending: Pending,
    /// When it is due a look.
    pub timing: Timing,
    /// The seconds of waiting past which the replica should hand it back, if it may at all.
    pub patience: Option<f64>,
    /// Whether a good answer to it is learned from. That is settled before it is sent, so that
    /// neither quick answers nor slow ones are favoured.
    pub is_sample: bool,
}

/// One replica as the router sees it.
#[derive(Clone, Debug, Serialize)]
pub struct ReplicaStatus {
    /// Its chance in the next draw.
    pub probability: f64,
    /// w.
    #[serde(rename = "discount")]
    pub price: f64,
    /// T in milliseconds, once it has answered.
    pub time_ms: Option<f64>,
    /// Why it is ejected, if it is.
    pub ejected: Option<Failure>,
    /// Our requests whose answers it has yet to finish.
    pub in_flight: u32,
    /// Our requests to it so far.
    pub requests: u64,
}

/// The replicas of one site, each identified by a `T`.
pub struct Router<T> {
    rule: Rule,
    entries: Vec<Entry<T>>,
    /// Servers that are followed like replicas and never drawn: the site's own address, and those
    /// that left the list while they owed answers.
    unlisted: Vec<Entry<T>>,
    common: Common,
    weights: SumTree,
    renewal: Renewal,
    /// For replicas that nothing is known of, or whose prices may be out of date.
    exploration: Budget,
    /// For those that the list describes. It starts empty, so a client that makes only a few
    /// requests spends none of them on exploring.
    idle_exploration: Budget,
    /// Ejected replicas that are due a probe.
    probes: Vec<Key>,
    /// The point that the last draw went by.
    last_point: Option<f64>,
    /// Whether the list has shown any member to take offers.
    lists_offers: bool,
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
            unlisted: Vec::new(),
            common: Common::default(),
            weights: SumTree::default(),
            renewal: Renewal::default(),
            exploration: Budget::new(EXPLORATION, EXPLORATION_RESERVE),
            idle_exploration: Budget::new(EXPLORATION, EXPLORATION_RESERVE).emptied(),
            probes: Vec::new(),
            last_point: None,
            lists_offers: false,
            price_moves: 0,
            answers_in_window: 0,
            next_id: 0,
        }
    }

    /// Changes the rule, keeping what has been learned.
    pub fn set_rule(&mut self, rule: Rule) {
        self.rule = rule;
        self.renewal.expire();
    }

    /// Replaces the list, keeping what has been learned of the replicas that stay.
    pub fn set_replicas(&mut self, items: impl IntoIterator<Item = T>) {
        let mut old: HashMap<T, Entry<T>> =
            self.entries.drain(..).map(|e| (e.item.clone(), e)).collect();
        let entry = |item| old.remove(&item).unwrap_or_else(|| self.new_entry(item));
        self.entries = items.into_iter().map(entry).collect();
        self.unlisted.extend(old.into_values());
        self.unlisted.retain(|entry| entry.state.predictive.in_flight() > 0);
        self.renewal.expire();
    }

    /// Takes the head of a good response. The attempt is in flight until it is finished.
    pub fn on_head(&mut self, attempt: &Attempt, now: Instant, answer: &Answer) {
        if !attempt.is_sample {
            self.update(attempt.key, now, |state, _| state.on_unmeasured_head(now));
            return;
        }
        self.update(attempt.key, now, |state, common| {
            state.on_head(now, &attempt.pending, answer, common);
        });
        self.on_terms(attempt.key, answer);
    }

    /// Takes what a server agent said as it handed an attempt back. That must still be finished.
    pub fn on_hand_back(&mut self, attempt: &Attempt, now: Instant, answer: &Answer) {
        self.update(attempt.key, now, |state, common| {
            state.on_load(now, &attempt.pending, answer, common);
        });
        self.on_terms(attempt.key, answer);
    }

    /// Ends an attempt.
    pub fn finish(&mut self, attempt: &Attempt, now: Instant, outcome: Outcome) {
        let outcome = match outcome {
            Outcome::Completed(_) if !attempt.is_sample => Outcome::Completed(None),
            outcome => outcome,
        };
        self.update(attempt.key, now, |state, common| {
            state.on_end(now, &attempt.pending, outcome, common);
        });
        if let (Estimator::Window(size), Outcome::Completed(_)) = (self.rule.estimator, outcome) {
            self.answers_in_window = (self.answers_in_window + 1) % size.max(1);
            if self.answers_in_window == 0 {
                self.entries.iter_mut().for_each(|entry| entry.state.window.close());
                self.renewal.expire();
            }
        }
    }

    /// Ends an attempt whose answer came whole with its head.
    pub fn finish_at_head(&mut self, attempt: &Attempt, now: Instant, answer: &Answer) {
        self.on_head(attempt, now, answer);
        self.finish(attempt, now, Outcome::Completed(answer.seconds));
    }

    /// Blames the replica for something found out apart from an attempt's outcome.
    pub fn blame(&mut self, key: Key, now: Instant, cause: Failure) {
        self.update(key, now, |state, _| state.health.on_failure(now, cause));
    }

    /// Ejects a replica at its first failure, if it has never answered well.
    pub fn eject_if_unproven(&mut self, key: Key, now: Instant, cause: Failure) {
        self.update(key, now, |state, _| {
            if !state.has_answered() {
                state.health.eject(now, cause);
            }
        });
    }

    /// Judges a replica that has owed an answer `since`, and ejects it if it is dead.
    pub fn check(&mut self, key: Key, now: Instant, since: Instant, quiet: Duration) -> Finding {
        let finding = self.update(key, now, |state, common| state.check(now, since, quiet, common));
        finding.unwrap_or(Finding::Wait(now + quiet))
    }

    /// Whether [`take_probe`](Self::take_probe) has anything.
    pub fn has_probes(&self) -> bool {
        !self.probes.is_empty()
    }

    /// A replica that was ejected for its silence, and should now be probed for its return.
    pub fn take_probe(&mut self) -> Option<(Key, &T)> {
        let key = self.probes.pop()?;
        self.entry(key).map(|entry| (key, &entry.item))
    }

    /// Takes the answer to a probe.
    pub fn on_probe(&mut self, key: Key, now: Instant, answer: Probed) {
        self.update(key, now, |state, common| state.on_probe(now, answer, common));
    }

    /// Counts a large body as on its way, until it is given to `finish_transfer`.
    pub fn start_transfer(&mut self, key: Key, now: Instant) -> Option<Pending> {
        self.update(key, now, |state, _| state.throughput.start(now))
    }

    /// Ends a large body, with its rate in bytes a second if the replica was what limited it.
    pub fn finish_transfer(&mut self, key: Key, now: Instant, body: &Pending, rate: Option<f64>) {
        self.update(key, now, |state, _| state.throughput.end(now, body, rate));
    }

    /// Whether another replica could answer a late request soon, with no queue to lengthen.
    pub fn has_room_elsewhere(&self, attempt: &Attempt, now: Instant) -> bool {
        let basis = self.basis(self.common.costs.of(attempt.pending.class));
        self.others(attempt.key).any(|state| {
            let estimate = state.estimate(now, &basis, state.measured(now, &basis));
            let longest = (1.0 + ROOMY) * estimate.forecast.alone;
            estimate.time < attempt.timing.late_after.as_secs_f64()
                && (estimate.time < longest || !state.has_answered())
        })
    }

    /// Whether there are other replicas, and all have queues so long that overload could explain the
    /// silence of this attempt's.
    pub fn are_others_behind(&self, attempt: &Attempt, now: Instant) -> bool {
        let heard = self.entry(attempt.key).and_then(|entry| entry.state.liveness.heard());
        let silence =
            seconds_since(attempt.pending.sent.max(heard.unwrap_or(attempt.pending.sent)), now);
        let basis = self.basis(self.common.costs.of(attempt.pending.class));
        let wait = |state: &Replica| {
            state.estimate(now, &basis, state.measured(now, &basis)).forecast.wait
        };
        let least = self.others(attempt.key).map(wait).reduce(f64::min);
        least.is_some_and(|wait| silence < SILENT_WAITS * wait)
    }

    /// Whether the replica is still listed and not ejected.
    pub fn is_live(&self, key: Key) -> bool {
        self.find(key).is_some_and(|index| self.entries[index].state.is_live())
    }

    /// Whether the replica has answered anything `since`.
    pub fn is_heard(&self, key: Key, since: Instant) -> bool {
        self.entry(key).is_some_and(|entry| entry.state.liveness.is_heard(since))
    }

    /// Whether the replica is known to run a server agent.
    pub fn has_agent(&self, key: Key) -> bool {
        self.entry(key).is_some_and(|entry| entry.state.has_agent())
    }

    /// The best rate, in bytes a second, that a large body could expect from another live replica;
    /// infinite if one of them has not been timed.
    pub fn best_other_rate(&self, key: Key, now: Instant) -> f64 {
        self.others(key).map(|state| 1.0 / state.throughput.time(now, 1)).fold(0.0, f64::max)
    }

    /// Every replica.
    pub fn items(&self) -> impl ExactSizeIterator<Item = &T> {
        self.entries.iter().map(|entry| &entry.item)
    }

    /// The replicas that are not ejected.
    pub fn live(&self) -> impl Iterator<Item = &T> {
        self.entries.iter().filter(|entry| entry.state.is_live()).map(|entry| &entry.item)
    }

    /// The replicas that are not ejected, each with our requests that it has yet to finish.
    pub fn loads(&self) -> impl Iterator<Item = (&T, u32)> {
        let live = self.entries.iter().filter(|entry| entry.state.is_live());
        live.map(|entry| (&entry.item, entry.state.predictive.in_flight()))
    }

    /// The replicas that are not ejected, or only for a silence that is shorter than `delay`.
    pub fn not_lost(&self, now: Instant, delay: Duration) -> impl Iterator<Item = &T> {
        let kept = self.entries.iter().filter(move |e| !e.state.health.is_lost(now, delay));
        kept.map(|entry| &entry.item)
    }

    /// Every replica with its status, for a typical request.
    pub fn statuses(&self, now: Instant) -> Vec<(T, ReplicaStatus)> {
        let basis = self.basis(self.common.costs.at_work());
        let estimate = |state: &Replica| state.estimate(now, &basis, state.measured(now, &basis));
        let drawn_rank = self.drawn_rank();
        let log_cost = |Entry { state, rank, .. }: &Entry<T>| {
            let is_drawn = state.is_live() && *rank == drawn_rank;
            is_drawn.then(|| (state.price() * estimate(state).with_tolerance()).ln())
        };
        let costs: Vec<_> = self.entries.iter().map(log_cost).collect();
        let status = |(Entry { item, state, .. }, probability): (&Entry<T>, f64)| {
            let status = ReplicaStatus {
                probability,
                price: state.listed_price(),
                time_ms: state.has_answered().then(|| estimate(state).time * 1e3),
                ejected: state.health.ejected_for(),
                in_flight: state.predictive.in_flight(),
                requests: state.requests,
            };
            (item.clone(), status)
        };
        self.entries.iter().zip(self.rule.probabilities(&costs)).map(status).collect()
    }

    fn new_entry(&mut self, item: T) -> Entry<T> {
        self.next_id += 1;
        Entry {
            item,
            id: self.next_id,
            // Those that are there from the start may have been running for long.
            state: Replica::new(self.common.draws > 0),
            price_mark: 0.0,
            asked_at_move: None,
            rank: 0,
            mark: 0,
            samples: RateLimit::default(),
        }
    }

    /// Takes the tolerance and the price from an answer.
    fn on_terms(&mut self, key: Key, answer: &Answer) {
        answer.hint.inspect(|hint| self.set_tolerance(hint.tolerance));
        let Some((index, log_price)) = self.find(key).zip(answer.price.map(f64::ln)) else {
            return;
        };
        let entry = &mut self.entries[index];
        if (log_price - entry.price_mark).abs() > PRICE_MOVE {
            entry.price_mark = log_price;
            self.price_moves = self.price_moves.wrapping_add(1);
        }
        entry.asked_at_move = Some(self.price_moves);
    }

    /// The lowest rank that has a live replica.
    fn drawn_rank(&self) -> u32 {
        let live = self.entries.iter().filter(|entry| entry.state.is_live());
        live.map(|entry| entry.rank).min().unwrap_or(u32::MAX)
    }

    /// The live replicas besides one, less the reserves.
    fn others(&self, key: Key) -> impl Iterator<Item = &Replica> {
        let rank = self.drawn_rank();
        let is_other = move |e: &&Entry<T>| e.id != key.id && e.state.is_live() && e.rank == rank;
        self.entries.iter().filter(is_other).map(|entry| &entry.state)
    }

    fn find(&self, key: Key) -> Option<usize> {
        match self.entries.get(key.index) {
            Some(entry) if entry.id == key.id => Some(key.index),
            _ => self.entries.iter().position(|entry| entry.id == key.id),
        }
    }

    fn entry(&self, key: Key) -> Option<&Entry<T>> {
        let unlisted = || self.unlisted.iter().find(|entry| entry.id == key.id);
        self.find(key).map(|index| &self.entries[index]).or_else(unlisted)
    }

    /// Changes what is known of a replica, and its weight with that.
    fn update<R>(
        &mut self,
        key: Key,
        now: Instant,
        change: impl FnOnce(&mut Replica, &mut Common) -> R,
    ) -> Option<R> {
        let Some(index) = self.find(key) else {
            let unlisted = self.unlisted.iter_mut().find(|entry| entry.id == key.id)?;
            return Some(change(&mut unlisted.state, &mut self.common));
        };
        let result = change(&mut self.entries[index].state, &mut self.common);
        self.reweigh(now, index);
        Some(result)
    }
}

#[cfg(test)]
mod tests;

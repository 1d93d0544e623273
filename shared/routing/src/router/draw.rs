//! Draws a replica by the weights that `weights` keeps, and sets the attempt's times and patience.

use std::cmp::Reverse;
use std::f64::consts::GOLDEN_RATIO;
use std::hash::Hash;
use std::time::{Duration, Instant};

use rand::{Rng, RngExt};

use super::{Attempt, Entry, Key, Router};
use crate::predictive::Estimate;
use crate::{Class, Estimator, Failure, MAX_TIME, MayHandBack, Timing};

/// After this many rejected proposals, most replicas are ejected, and the whole list is gone through.
const MAX_PROPOSALS: usize = 32;
/// An attempt is late after this many times its expected time.
const LATE: f64 = 3.0;
/// The least that counts as late, in seconds; a busy machine's own pauses are about this long.
const MIN_LATE: f64 = 0.03;
/// A replica that won its draw would still have won with a T that is greater by some factor, its
/// margin. The request accepts the wait at which T is greater by this power of the margin.
const MARGIN_POWER: f64 = 0.7;
/// Of that wait it accepts `PATIENT_PART / (foreign part + MIN_FOREIGN)`, where the foreign part
/// is the share of the replica's load that other clients bring. A client that brings all the load
/// knows every queue, so it would gain nothing by having a request handed back.
const PATIENT_PART: f64 = 0.35;
const MIN_FOREIGN: f64 = 0.1;
/// The round trips that a hand-back is reckoned to cost.
const HAND_BACK_TRIPS: f64 = 2.0;
/// A server with no agent may need a worker even for a probe, so it gets none until a request has
/// taken this many times its expected time.
const SUSPECT: f64 = 1.5;

/// What the router is told of a request.
#[derive(Clone, Copy, Debug, Default)]
pub struct Request {
    /// Its class.
    pub class: Class,
    /// The bytes of large body that it is expected to bring.
    pub bytes: u64,
    /// Whether it may be handed back at all.
    pub can_move: bool,
    /// Whether it is copied once it is late. It then costs little to try a silent replica with it.
    pub is_hedged: bool,
    /// Whether it should take a server no work, as a package or the opening of a tunnel does.
    pub is_quick: bool,
    /// Requests with the same key prefer the same replica.
    pub key: Option<super::CacheKey>,
}

/// What replicas are compared by, in order: being live, rank, and a draw by weight.
type Score = (bool, Reverse<u32>, f64);

/// Why a replica gets a request.
#[derive(Clone, Copy)]
enum Choice {
    /// To find out how it does now.
    Exploring,
    /// For the sake of the minimum probability.
    Floor,
    /// By the rule. It would still have won with a T of up to this factor more.
    Won(f64),
}

impl<T: Clone + Eq + Hash> Router<T> {
    /// Starts a request's first attempt. `None` if the list is empty.
    pub fn start(
        &mut self,
        now: Instant,
        rng: &mut impl Rng,
        request: &Request,
    ) -> Option<(Attempt, &T)> {
        let cost = self.common.cost_to_draw_by(request.class);
        self.weigh_for_draw(now, rng, cost);
        self.exploration.earn();
        self.idle_exploration.earn();
        self.common.draws += 1;
        if let Some(index) = self.next_due(now, request) {
            return Some(self.send(now, index, request, Choice::Exploring, MayHandBack::IfBusy));
        }
        // The weights of a long list are for a typical request, and long ones are few.
        if request.key.is_some() || !self.is_short() && cost.is_long {
            return self.start_among(now, rng, request, |_| Some(MayHandBack::IfBusy), true);
        }
        let floor = self.renewal.floor;
        let scale = self.renewal.scale;
        let floors = floor * self.entries.len() as f64;
        let total = scale * self.weights.total();
        // Proposing by `floor + share` and accepting by the greater of the two draws exactly
        // by `max(floor, share)`. With every replica live, half the proposals or more pass.
        for _ in 0..if self.weights.total() > 0.0 { MAX_PROPOSALS } else { 0 } {
            let index = if rng.random::<f64>() * (floors + total) < floors {
                rng.random_range(0..self.entries.len())
            } else {
                let point = self.next_point(rng);
                self.weights.find(point)
            };
            let share = scale * self.weights.leaves()[index];
            let point = rng.random::<f64>() * (floor + share);
            if share > 0.0 && point < floor.max(share) && self.entries[index].state.is_live() {
                let choice = match point < floor {
                    true => Choice::Floor,
                    false => Choice::Won(self.margin(index, rng)),
                };
                return Some(self.send(now, index, request, choice, MayHandBack::IfBusy));
            }
        }
        self.start_among(now, rng, request, |_| Some(MayHandBack::IfBusy), true)
    }

    /// Starts an attempt at one of the replicas for which there is an `offer`, with no minimum
    /// probability. An ejected one is used only with `or_ejected`, and if there is no other.
    /// The cost grows with the list: this is for retries and large downloads.
    pub fn start_among(
        &mut self,
        now: Instant,
        rng: &mut impl Rng,
        request: &Request,
        offer: impl Fn(&T) -> Option<MayHandBack>,
        or_ejected: bool,
    ) -> Option<(Attempt, &T)> {
        let cost = self.common.cost_to_draw_by(request.class);
        if self.renewal.is_old(now) {
            self.renew(now, rng, cost);
            self.probe_the_due(now, request);
        }
        let (basis, homes) = (self.basis(cost), request.key.map(|key| self.homes(key)));
        // The greatest logarithm of a weight plus Gumbel noise is a draw by weight.
        let mut winner: Option<(Score, usize, MayHandBack)> = None;
        let mut runner_up = f64::NEG_INFINITY;
        for (index, Entry { item, state, rank, .. }) in self.entries.iter().enumerate() {
            let offer = offer(item).filter(|_| or_ejected || state.is_live());
            if offer.is_none() && !state.is_live() {
                continue;
            }
            let estimate = state.estimate(now, &basis, state.measured(now, &basis));
            let noise = -(-rng.random::<f64>().ln()).ln();
            let score_at = |time: f64| {
                let time = homes.as_ref().map_or(time, |homes| homes.time(index, &estimate, time));
                noise - self.rule.k * (state.price() * time).ln()
            };
            let Some(offer) = offer else {
                // It cannot win, but the request could go back to it after one more round trip.
                runner_up = runner_up.max(score_at(estimate.with_tolerance() + estimate.distance));
                continue;
            };
            let time = estimate.with_tolerance() + state.throughput.time(now, request.bytes);
            let mut score = (state.is_live(), Reverse(*rank), score_at(time));
            if winner.is_none_or(|(best, ..)| score > best) {
                let beaten = winner.replace((score, index, offer));
                score = beaten.map_or((false, Reverse(0), 0.0), |(score, ..)| score);
            }
            if score.0 {
                runner_up = runner_up.max(score.2);
            }
        }
        let ((.., score), index, offer) = winner?;
        let margin = ((score - runner_up) / self.rule.k).exp();
        Some(self.send(now, index, request, Choice::Won(margin), offer))
    }

    /// Starts an attempt at a server that need not be listed, such as the site's own address.
    pub fn start_unlisted(&mut self, now: Instant, request: &Request, item: T) -> Attempt {
        let known = self.unlisted.iter().position(|entry| entry.item == item);
        let mut entry = match known {
            Some(index) => self.unlisted.swap_remove(index),
            None => self.new_entry(item),
        };
        let cost = f64::from(self.common.costs.of(request.class).mean);
        let expected = entry.state.predictive.baseline() + cost;
        let limit = entry.state.silence_limit(request.class, request.is_quick, &self.common);
        let pending = entry.state.on_send(now, request.class, expected, &mut self.common);
        let key = Key { index: 0, id: entry.id };
        self.unlisted.reserve_exact(1);
        self.unlisted.push(entry);
        let suspect_after = Duration::from_secs_f64(limit);
        let timing = Timing { suspect_after, late_after: late_after(expected) };
        // The site's own address is one of its replicas, whose backend may have stalled.
        let takes_offers = self.entries.iter().any(|entry| entry.state.takes_offers);
        let is_offered = request.can_move && takes_offers && self.entries.len() > 1;
        Attempt {
            key,
            pending,
            timing,
            patience: is_offered.then_some(f64::INFINITY),
            is_sample: true,
        }
    }

    /// A point from 0 to 1 to draw by. Where shares are steered, a client's points are spread evenly
    /// from a random start. Each is still uniform, and the counts scatter far less.
    fn next_point(&mut self, rng: &mut impl Rng) -> f64 {
        let last = self.last_point.filter(|_| self.common.tolerance > 0.0);
        *self
            .last_point
            .insert(last.map_or_else(|| rng.random(), |last| (last + GOLDEN_RATIO).fract()))
    }

    /// By what factor the T of the replica just drawn could have been greater, and the draw still
    /// have gone its way. Handing a request back past that makes the choice what it would have
    /// been had the true T been known.
    fn margin(&self, index: usize, rng: &mut impl Rng) -> f64 {
        if !self.entries[index].state.takes_offers {
            return f64::INFINITY;
        }
        let chance = self.weights.leaves()[index] / self.weights.total();
        let least_chance = rng.random::<f64>() * chance;
        let odds = |chance: f64| chance / (1.0 - chance).max(f64::MIN_POSITIVE);
        (odds(chance) / odds(least_chance)).powf(1.0 / self.rule.k)
    }

    fn send(
        &mut self,
        now: Instant,
        index: usize,
        request: &Request,
        choice: Choice,
        offer: MayHandBack,
    ) -> (Attempt, &T) {
        let state = &self.entries[index].state;
        let basis = self.basis(self.common.costs.of(request.class));
        let measured = state.measured(now, &basis);
        let estimate = state.estimate(now, &basis, measured);
        let expected = estimate.forecast.alone + estimate.forecast.wait;
        let (best_cost, best_time) = self.renewal.best;
        // A replica that the site has made cheap is meant to be waited for.
        let elsewhere = best_time.max(best_cost / state.price() - self.common.tolerance);
        let worth_waiting = match choice {
            Choice::Exploring | Choice::Floor => expected.min(elsewhere),
            Choice::Won(_) => expected,
        };
        let limit = state.silence_limit(request.class, request.is_quick, &self.common);
        let suspect_after = match measured {
            Some(_) if !state.has_agent() => limit.max(SUSPECT * expected).min(MAX_TIME),
            _ => limit,
        };
        let timing = Timing {
            suspect_after: Duration::from_secs_f64(suspect_after),
            late_after: late_after(worth_waiting),
        };
        let patience = match (offer, choice, self.rule.estimator) {
            _ if !request.can_move || self.entries.len() < 2 => None,
            (MayHandBack::None, ..) => None,
            // An agent whose backend has never worked has had no hint to send.
            _ if !state.takes_offers => {
                (self.lists_offers && !state.has_answered()).then_some(f64::INFINITY)
            }
            _ if self.common.costs.is_waiting(&basis.cost) => Some(f64::INFINITY),
            (MayHandBack::IfBusy, Choice::Won(margin), Estimator::Predictive) => {
                Some(patience(&self.as_drawn(now, index, request).unwrap_or(estimate), margin))
            }
            // A request that is handed back brings the replica's load just as an answer would.
            (MayHandBack::IfBusy, Choice::Exploring, Estimator::Predictive) => {
                Some((elsewhere - estimate.forecast.alone).max(0.0) + estimate.distance)
            }
            _ => Some(f64::INFINITY),
        };
        let entry = &mut self.entries[index];
        entry.asked_at_move = Some(self.price_moves);
        let key = Key { index, id: entry.id };
        let is_sample = entry.samples.take(now) || self.common.costs.known(request.class).is_none();
        let pending =
            entry.state.on_send(now, request.class, estimate.forecast.alone, &mut self.common);
        self.reweigh(now, index);
        (Attempt { key, pending, timing, patience, is_sample }, &self.entries[index].item)
    }

    /// The estimate that a request was drawn by, where that is not its own.
    fn as_drawn(&self, now: Instant, index: usize, request: &Request) -> Option<Estimate> {
        let state = &self.entries[index].state;
        (self.common.tolerance > 0.0).then(|| {
            let basis = self.basis(self.common.cost_to_draw_by(request.class));
            state.estimate(now, &basis, state.measured(now, &basis))
        })
    }

    /// Has a probe sent in place of a trial, if the replica at `index` was ejected for its silence.
    fn probe_instead(&mut self, now: Instant, index: usize, request: &Request) -> bool {
        let Entry { id, state, .. } = &mut self.entries[index];
        let is_probed = state.health.ejected_for() == Some(Failure::Silent)
            && state.told.is_none()
            && (state.has_agent() || !request.is_hedged);
        let budget = &mut self.common.probe_budget;
        let is_free = state.is_probed_for_free();
        if is_probed && state.health.is_due_a_trial(now) && (is_free || !budget.is_in_debt()) {
            if !is_free {
                budget.spend();
            }
            state.health.on_send(now);
            self.probes.push(Key { index, id: *id });
        }
        is_probed
    }

    fn probe_the_due(&mut self, now: Instant, request: &Request) {
        for index in 0..self.entries.len() {
            self.probe_instead(now, index, request);
        }
    }

    fn next_due(&mut self, now: Instant, request: &Request) -> Option<usize> {
        while let Some(index) = self.renewal.due.pop() {
            if self.probe_instead(now, index, request) {
                continue;
            }
            let Entry { state, asked_at_move, .. } = &self.entries[index];
            // Keys find every replica by themselves.
            let is_unknown = state.is_live()
                && *asked_at_move != Some(self.price_moves)
                && request.key.is_none();
            let budget = match asked_at_move {
                None if state.predictive.is_profiled() => &mut self.idle_exploration,
                _ => &mut self.exploration,
            };
            if state.health.is_due_a_trial(now) || is_unknown && budget.spend() {
                return Some(index);
            }
        }
        None
    }
}

fn late_after(expected: f64) -> Duration {
    Duration::from_secs_f64((LATE * expected).clamp(MIN_LATE, MAX_TIME))
}

/// The wait at which a replica's T is `margin` times the estimate, and going elsewhere is worth the
/// round trip that it wastes. The next replica may hand the request back in turn, which makes it
/// a better prospect than its T says; so only a part of the expected wait is put up with.
fn patience(estimate: &Estimate, margin: f64) -> f64 {
    let spare =
        (margin.powf(MARGIN_POWER) - 1.0) * estimate.with_tolerance() / estimate.wait_weight;
    let part = PATIENT_PART / (estimate.foreign_part + MIN_FOREIGN);
    part * (estimate.forecast.wait + estimate.doubted_wait + spare).max(0.0)
        + HAND_BACK_TRIPS * estimate.distance
}

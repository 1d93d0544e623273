//! Steers a pool's shares to their targets: `w ← w · exp(θ′ · ln(share / target) / k)`.
//!
//! The share is the one to be expected once clients have caught up with the prices so far. That, and
//! k, come from `response`. θ′ is `1 − exp(−2θ)`, so that no θ steps past the target.

use std::ops::RangeInclusive;

use super::ReplicaLoad;
use super::price::BOUND;
use super::response::{Response, Sample};
use super::track::Track;

/// A round needs this many routed requests for each replica, and this many in all. With fewer, shares
/// are mostly chance.
const REQUESTS_PER_REPLICA: u64 = 5;
const MIN_REQUESTS: u64 = 30;
/// Counts are taken for no more than this, since something always blurs them.
const MAX_REQUESTS: u64 = 1_000_000;
/// Added to a count before its logarithm is taken. That is then finite, and hardly biased.
const HALF: f64 = 0.5;
/// A count is as sure as its target's size suggests, if it is within this many standard deviations.
const CHANCE_DEVIATIONS: f64 = 3.0;
/// A change of target may move an error this many times as far, since plain load takes its part
/// first.
const TARGET_JUMP: f64 = 3.0;
/// A replica is starved if it gets under these parts of an even share and of its target.
const STARVED_OF_EVEN: f64 = 0.04;
const STARVED_OF_TARGET: f64 = 0.1;
/// The most that the logarithm of a price moves in a round, before θ′.
const MAX_STEP: f64 = 0.8;

// A price must not wind up while the share cannot follow it.

/// No target is under this part of an even share, which is just over the clients' usual minimum.
const MIN_TARGET: f64 = 0.01;
/// A share under this part of an even one may be held up by the clients' minimum probability.
const SMALL_SHARE: f64 = 0.75;
/// Such a share is stuck if it keeps this part of itself while the price's logarithm rises by so
/// much.
const STUCK_SHARE_KEPT: f64 = 0.6;
const STUCK_RISE: f64 = 1.0;
/// A logarithm this near the bound is at the bound.
const AT_BOUND: f64 = 0.01;

/// How far in a round the logarithm of the prices' mean returns to 0, after members have left or
/// have steered alone. Clients learn prices one by one, so a larger move would skew shares.
const RETURN: f64 = 0.05;
/// Each pass of recentring shares out what the prices that hit a bound could not take.
const RECENTRING_PASSES: usize = 8;

/// Seconds. More tolerance steadies shares, and less sends more clients to their nearest replicas.
const TOLERANCES: RangeInclusive<f64> = 0.02..=1.0;
const FIRST_TOLERANCE: f64 = 0.3;
/// With up to this many requests a round it falls no further than this, since a drift would be slow to
/// show. With more, that bound falls as their chance does.
const QUIET_REQUESTS: f64 = 250.0;
const MIN_QUIET_TOLERANCE: f64 = 0.1;
/// How far its logarithm rises in an unsteady round, and falls in a steady one. Each change moves
/// shares too, so both are small.
const TOLERANCE_RISE: f64 = 0.03;
const TOLERANCE_FALL: f64 = 0.01;

/// Whether this many routed requests say enough about the shares of this many replicas.
pub fn is_enough(requests: u64, replicas: usize) -> bool {
    requests >= (REQUESTS_PER_REPLICA * replicas as u64).max(MIN_REQUESTS)
}

/// What [`Steering`] remembers of one replica.
#[derive(Clone, Debug, Default)]
pub struct Record {
    track: Track,
    /// The logarithm of its target over an even share.
    target: f64,
    /// The logarithm of the price, and the share, when the share last gave way to a rising price.
    gave_way: Option<(f64, f64)>,
    was_starved: bool,
}

/// What steers one pool.
#[derive(Clone, Debug)]
pub struct Steering {
    response: Response,
    tolerance: f64,
}

impl Default for Steering {
    fn default() -> Self {
        Self::resume(FIRST_TOLERANCE)
    }
}

impl Steering {
    /// Takes over a pool whose clients have been told this tolerance.
    pub fn resume(tolerance: f64) -> Self {
        Self { response: Response::default(), tolerance: within_bounds(tolerance) }
    }

    /// The seconds that clients should add to every T, so that small changes in delay do not move
    /// shares.
    pub fn tolerance(&self) -> f64 {
        self.tolerance
    }

    /// The k that clients seem to act by, and the rounds by which they seem to be late.
    pub fn estimate(&self) -> (f64, f64) {
        self.response.estimate()
    }

    /// One round of the manager's, on loads that were measured on this many routed `requests`. If those
    /// are too few, it does nothing and returns false: the count should go on.
    pub fn round(
        &mut self,
        loads: &mut [ReplicaLoad],
        requests: u64,
        theta: f64,
        in_bytes: bool,
    ) -> bool {
        let is_enough = is_enough(requests, loads.iter().filter(|load| !load.is_late).count());
        if is_enough {
            self.step(loads, requests, theta);
            if !in_bytes {
                self.adapt_tolerance(requests);
            }
        }
        is_enough
    }

    /// Moves prices so that shares of all load approach the targets, as far as routed load allows.
    fn step(&mut self, loads: &mut [ReplicaLoad], requests: u64, theta: f64) {
        let mean = loads.iter().map(|load| load.price.log()).sum::<f64>() / loads.len() as f64;
        open_round(loads);
        let heard: Vec<&mut ReplicaLoad> = loads.iter_mut().filter(|load| !load.is_late).collect();
        let per_load = requests.min(MAX_REQUESTS) as f64 / sum(&heard, |load| load.routed);
        let mut free = free_to_move(heard);
        let routed = sum(&free, |(load, _)| load.routed);
        let rooms = sum(&free, |(_, room)| *room);
        if !(routed * per_load > 0.0 && per_load.is_finite() && rooms > 0.0) {
            return;
        }
        free.iter_mut().for_each(|(_, room)| *room /= rooms);
        let even = routed / free.len() as f64;
        free.iter_mut().for_each(|(load, target)| note_starving(load, *target * routed, even));
        let mut samples: Vec<Sample<'_>> = free
            .iter_mut()
            .map(|(load, target)| sample(load, *target * routed, per_load))
            .collect();
        self.response.learn(&mut samples);

        let corrections = self.response.corrections(samples.iter().map(|sample| &*sample.track));
        let common: f64 = free.iter().zip(&corrections).map(|((_, target), c)| target * c).sum();
        let part = 1.0 - (-2.0 * theta).exp();
        for ((load, _), correction) in free.into_iter().zip(corrections) {
            load.price.shift(part * (correction - common).clamp(-MAX_STEP, MAX_STEP));
        }
        recentre(loads, mean - mean.clamp(-RETURN, RETURN));
    }

    /// Raises the tolerance if the shares of the last round's `requests` were less steady than chance
    /// explains, and otherwise lowers it. That does not suit bytes, which scatter whatever clients do.
    fn adapt_tolerance(&mut self, requests: u64) {
        let steady = self.response.chance_of_steadiness();
        let least = MIN_QUIET_TOLERANCE * (QUIET_REQUESTS / requests as f64).min(1.0).sqrt();
        let change = match self.tolerance < least {
            true => TOLERANCE_RISE,
            false => (1.0 - steady) * TOLERANCE_RISE - steady * TOLERANCE_FALL,
        };
        self.tolerance = within_bounds(self.tolerance * change.exp());
    }
}

fn within_bounds(tolerance: f64) -> f64 {
    tolerance.max(*TOLERANCES.start()).min(*TOLERANCES.end())
}

fn sum<T>(items: &[T], of: impl Fn(&T) -> f64) -> f64 {
    items.iter().map(of).sum()
}

/// Notes each price, and any change of target, which is no sign of how clients respond.
fn open_round(loads: &mut [ReplicaLoad]) {
    let even = sum(loads, |load| load.goal) / loads.len() as f64;
    for ReplicaLoad { price, record, goal, .. } in loads {
        record.track.on_round(price.log());
        let target = (*goal / even).max(MIN_TARGET).ln();
        record.track.allow_for(TARGET_JUMP * (target - record.target));
        record.target = target;
    }
}

/// The replicas whose shares can follow their prices, each with the routed load that it has room
/// for beside its plain load.
fn free_to_move(loads: Vec<&mut ReplicaLoad>) -> Vec<(&mut ReplicaLoad, f64)> {
    let routed = sum(&loads, |load| load.routed);
    let all = sum(&loads, |load| load.routed + load.plain);
    let goals = sum(&loads, |load| load.goal);
    if routed <= 0.0 || goals <= 0.0 {
        return Vec::new();
    }
    let even = 1.0 / loads.len() as f64;
    let least = MIN_TARGET * even * routed;
    let room = |load: &&mut ReplicaLoad| (all * load.goal / goals - load.plain).max(least);
    let rooms = sum(&loads, room);
    let mut free = Vec::new();
    for load in loads {
        let room = room(&load);
        let share = load.routed / routed;
        let target = room / rooms;
        if is_stuck(load, share, target, even) || load.saturated && share < target {
            load.record.track.forget_error();
        } else {
            free.push((load, room));
        }
    }
    free
}

/// Whether moving further would only wind the price up.
fn is_stuck(load: &mut ReplicaLoad, share: f64, target: f64, even: f64) -> bool {
    let log = load.price.log();
    let gave_way = &mut load.record.gave_way;
    let resists = share > target && share < even * SMALL_SHARE;
    *gave_way = match *gave_way {
        _ if !resists => None,
        Some((old_log, old)) if share > old * STUCK_SHARE_KEPT && log >= old_log => *gave_way,
        _ => Some((log, share)),
    };
    gave_way.is_some_and(|(old_log, _)| log > old_log + STUCK_RISE)
        || log.abs() > BOUND.ln() - AT_BOUND && (share > target) == (log > 0.0)
}

/// A replica that gets only the clients' minimum does not show how far its price has moved them. So
/// neither such a round nor the next is compared with the one before.
fn note_starving(load: &mut ReplicaLoad, wanted: f64, even: f64) {
    let is_starved = load.routed < (STARVED_OF_EVEN * even).min(STARVED_OF_TARGET * wanted);
    if std::mem::replace(&mut load.record.was_starved, is_starved) || is_starved {
        load.record.track.forget_error();
    }
}

/// A replica's error against the routed load that is `wanted` of it. A unit of load stands for
/// `per_load` requests.
fn sample(load: &mut ReplicaLoad, wanted: f64, per_load: f64) -> Sample<'_> {
    let count = load.routed * per_load;
    let wanted = wanted * per_load;
    // This is the mean of ln(count + ½) when the count is a Poisson one about the target.
    let expected = (wanted + HALF * (-wanted).exp()).ln();
    let reach = CHANCE_DEVIATIONS * (count + HALF).sqrt();
    let size = wanted.clamp(count - reach, count + reach) + HALF;
    let plain = (load.plain * per_load).min(MAX_REQUESTS as f64);
    Sample {
        track: &mut load.record.track,
        error: (count + HALF).ln() - expected,
        chance: (size + plain) / size.powi(2),
    }
}

/// Brings the mean of the prices' logarithms to `mean`, as far as their bounds allow.
fn recentre(loads: &mut [ReplicaLoad], mean: f64) {
    for _ in 0..RECENTRING_PASSES {
        let excess: f64 = loads.iter().map(|load| load.price.log() - mean).sum();
        let movable = |load: &&mut ReplicaLoad| load.price.log() * excess.signum() > -BOUND.ln();
        let count = loads.iter_mut().filter(movable).count().max(1) as f64;
        loads.iter_mut().filter(movable).for_each(|load| load.price.shift(-excess / count));
    }
}

#[cfg(test)]
mod tests;

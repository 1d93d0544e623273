//! One round of a pool's price iteration.

use std::mem::take;

use fareway_pricing::{ReplicaLoad, Steering};

use super::{Balance, Goals, Member, Pool};

/// A count that has not grown to enough in this many intervals is too old to act on.
const MAX_INTERVALS: f64 = 30.0;
/// A surcharge past this means that the replica is lightening or refusing, and not just recovering.
const SATURATED_SURCHARGE: f64 = 1.05;
/// Loads are taken over at least this many seconds, so that their rates stay finite.
const MIN_SECONDS: f64 = 1e-3;
/// That plain load follows prices is only assumed. So a price goes no further than this from 1 while
/// its share is still this far from its target.
const MAX_UNFOLLOWED_PRICE: f64 = 6.0;
const UNFOLLOWED_ERROR: f64 = 0.03;
/// The part of its logarithm that a price keeps in a round in which no load follows it.
const KEPT_WHEN_IDLE: f64 = 0.5;

impl Pool {
    pub(crate) fn step(&mut self, goals: &Goals) {
        let (balance, shares) = self.shares(goals);
        let is_outdated = self.choose_steering(balance, goals);
        let is_held = self.is_held();
        let plain_follows = !is_held
            && self.members.values().any(|m| m.report.as_ref().is_some_and(|r| r.plain_follows));
        for (index, member) in self.members.values_mut().enumerate() {
            member.target = shares.get(index).copied();
            if plain_follows {
                member.count.routed += take(&mut member.count.plain);
            }
        }
        let mut loads: Vec<ReplicaLoad> =
            self.members.values_mut().map(|member| take_load(member, goals)).collect();
        self.move_connections(goals);
        let mut is_spent = is_outdated || self.move_prices(&mut loads, goals);
        if is_held && loads.iter().all(|load| load.routed == 0.0) {
            loads.iter_mut().for_each(|load| load.price.ease(KEPT_WHEN_IDLE));
            let requests = self.members.values().map(|member| member.count.plain.requests);
            is_spent |=
                fareway_pricing::is_enough(requests.fold(0, u64::saturating_add), loads.len());
        }

        let site_load: f64 = loads.iter().map(|load| load.routed + load.plain).sum();
        for (member, load) in self.members.values_mut().zip(loads) {
            let before = std::mem::replace(&mut member.price, load.price).value();
            member.record = load.record;
            if !load.is_late {
                member.rate = load.routed + load.plain;
                member.share = if site_load > 0.0 { member.rate / site_load } else { 0.0 };
                let error = member.target.map_or(0.0, |target| member.share - target);
                if plain_follows && error.abs() > UNFOLLOWED_ERROR {
                    member.price.keep_near(1.0, MAX_UNFOLLOWED_PRICE.max(before).max(1.0 / before));
                }
                member.history.push((member.share, member.price.value() * member.surcharge()));
            }
            if is_spent {
                member.count = Default::default();
            }
        }
    }

    /// Starts or ends the steering, and sets the tolerance. Returns whether clients are about to
    /// choose in another way, so that what has been counted and learned no longer holds.
    fn choose_steering(&mut self, balance: Balance, goals: &Goals) -> bool {
        let reports = || self.members.values().filter_map(|member| member.report.as_ref());
        if reports().next().is_none() {
            return false;
        }
        let held = reports().filter_map(|report| report.tolerance).fold(0.0, f64::max);
        let before = self.tolerance.unwrap_or(held);
        // A client takes the tolerance from every answer, so all agents must tell it or none.
        let can_be_told = reports().all(|report| report.tolerance.is_some());
        let fresh = || if before > 0.0 { Steering::resume(before) } else { Steering::default() };
        self.steering =
            (balance != Balance::Ceiling).then(|| self.steering.take().unwrap_or_else(fresh));
        let tolerance = self.steering.as_ref().filter(|_| can_be_told).map_or(0.0, |steering| {
            goals.tolerance.map_or(steering.tolerance(), |fixed| fixed.as_secs_f64())
        });
        self.tolerance = Some(tolerance);
        let is_switched = (tolerance > 0.0) != (before > 0.0);
        if is_switched || self.steering.is_none() {
            self.members.values_mut().for_each(|member| member.record = Default::default());
        }
        is_switched && self.steering.is_some()
    }

    /// Returns whether the counts have been used, or are too old to use.
    fn move_prices(&mut self, loads: &mut [ReplicaLoad], goals: &Goals) -> bool {
        let Some(steering) = &mut self.steering else {
            fareway_pricing::under_ceiling(loads, goals.theta);
            return true;
        };
        let counts = || self.members.values().map(|member| member.count);
        let requests =
            counts().fold(0, |sum: u64, count| sum.saturating_add(count.routed.requests));
        // A price known only from the store may be far from the one that its agent has reached.
        let have_reported = self.members.values().all(|member| member.report.is_some());
        have_reported && steering.round(loads, requests, goals.theta, goals.in_bytes)
            || counts().any(|c| c.seconds > MAX_INTERVALS * goals.interval.as_secs_f64())
    }
}

/// A member's part in the round. Its price and record must be given back.
fn take_load(member: &mut Member, goals: &Goals) -> ReplicaLoad {
    let seconds = member.count.seconds.max(MIN_SECONDS);
    let is_late = member.count.seconds <= 0.0;
    let rate = |amount: f64| if is_late { 0.0 } else { amount / seconds };
    let over_ceiling = member.over_ceiling(goals);
    ReplicaLoad {
        price: member.price,
        record: take(&mut member.record),
        routed: rate(member.count.routed.amount(goals.in_bytes)),
        plain: rate(member.count.plain.amount(goals.in_bytes)),
        goal: member.target.unwrap_or(over_ceiling),
        saturated: member.surcharge() > SATURATED_SURCHARGE,
        is_late,
    }
}

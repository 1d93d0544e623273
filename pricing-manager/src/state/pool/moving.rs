//! Moves the load that lasting TLS connections hold, as browsers' do.
//!
//! Such load follows no price by itself, so steering by it would only wind prices up. Instead a
//! replica that is over its target is told to retire connections, and new tunnels are drawn to those
//! that are under theirs by a factor on the price. The factor has no memory, so it cannot wind up.

use std::time::Duration;

use fareway_support::control::Excess;

use super::{Goals, Member, Pool};

/// Shares are judged on at least this many seconds of each member's load, and requests in all.
const MIN_SECONDS: f64 = 0.9;
const MIN_REQUESTS: f64 = 5.0;
/// A share is over its target if by this much, and by this many standard deviations of chance.
const MIN_EXCESS: f64 = 0.025;
const CHANCE_DEVIATIONS: f64 = 2.0;
/// The factor is the square of share over target, which soon outweighs distance. Its floor is high
/// so that all who are well under their targets look alike, and none gets every connection.
const MIN_FACTOR: f64 = 0.5;
const MAX_FACTOR: f64 = 4.0;
/// A ceiling moves connections from a replica this far over it, if another is as far under.
const CEILING_MARGIN: f64 = 0.1;
/// The operator is warned of a share that is this far over its target for this long.
const WORRYING_EXCESS: f64 = 0.08;
const WORRYING_TIME: Duration = Duration::from_secs(10);

impl Member {
    /// Whether its share has long been well over its target.
    pub(crate) fn is_stuck(&self) -> bool {
        self.over_target_for >= WORRYING_TIME
    }

    /// Its `share` over its target, and whether that is too much for chance in this many `requests`.
    fn judge_share(
        &mut self,
        share: f64,
        target: f64,
        requests: f64,
        goals: &Goals,
    ) -> (f64, bool) {
        if requests < MIN_REQUESTS || !share.is_finite() {
            self.over_target_for = Duration::ZERO;
            return (1.0, false);
        }
        let chance = CHANCE_DEVIATIONS * (target * (1.0 - target) / requests).sqrt();
        let is_over = share - target > chance.max(MIN_EXCESS);
        if share - target <= WORRYING_EXCESS {
            self.over_target_for = Duration::ZERO;
        } else if is_over {
            self.over_target_for += goals.interval.min(WORRYING_TIME / 2);
        }
        (share / target.max(f64::MIN_POSITIVE), is_over)
    }

    pub(super) fn over_ceiling(&self, goals: &Goals) -> f64 {
        self.report.as_ref().map_or(0.0, |report| goals.over_ceiling(report))
    }
}

impl Pool {
    /// Forgets the load from before connections moved.
    pub(super) fn measure_afresh(&mut self) {
        for member in self.members.values_mut() {
            member.recent.on_connections_moved();
            member.excess = None;
        }
    }

    /// Whether most plain load is on lasting connections, and client agents are there to move it.
    pub(super) fn is_held(&self) -> bool {
        let members = || self.members.values();
        let has_readers = members().any(|m| m.report.as_ref().is_some_and(|r| r.wants_prices));
        has_readers && members().map(|m| 2.0 * m.recent.held - m.recent.plain).sum::<f64>() > 0.0
    }

    /// Sets each member's excess and factor. Its target must have been set.
    pub(super) fn move_connections(&mut self, goals: &Goals) {
        let is_held = self.is_held();
        let members = || self.members.values();
        if members().any(|member| member.recent.seconds < MIN_SECONDS) {
            return;
        }
        let has_room = members().any(|member| member.over_ceiling(goals) < 1.0 - CEILING_MARGIN);
        let requests: f64 = members().map(|member| member.recent.requests).sum();
        let site_rate: f64 = members().map(|member| member.recent.rate(goals.in_bytes)).sum();
        for member in self.members.values_mut() {
            let (ratio, is_over) = if let Some(target) = member.target {
                let share = member.recent.rate(goals.in_bytes) / site_rate;
                member.judge_share(share, target, requests, goals)
            } else {
                member.over_target_for = Duration::ZERO;
                let ratio = member.over_ceiling(goals).max(1.0);
                (ratio, has_room && ratio > 1.0 + CEILING_MARGIN)
            };
            let part = 1.0 - 1.0 / ratio;
            let excess = Excess { part, rate: part * member.recent.rate(false) };
            member.excess = (is_held && is_over).then_some(excess);
            member.tunnel_factor = is_held.then(|| ratio.powi(2).clamp(MIN_FACTOR, MAX_FACTOR));
        }
    }
}

#[cfg(test)]
mod tests;

//! All that the manager knows and decides: every site's pool, the operator's orders and the rescue
//! registry. There is no I/O here, and the time is an argument.

pub(crate) mod orders;
pub(crate) mod pool;
mod registry;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use fareway_formats::address::{AddressError, Origin};
use fareway_formats::wire::ListDate;
use fareway_support::control::{Assignment, Report};

use self::orders::{Order, OrderError, Orders};
use self::pool::{Balance, Goals, Pool, PoolFull};
use self::registry::Registry;

const MAX_SITES: usize = 10_000;
/// A site that has not been heard of for this long is forgotten.
const SITE_LIFE: Duration = Duration::from_secs(7 * 24 * 3600);
/// The least silence that drops a member.
const MIN_MEMBER_TIMEOUT: Duration = Duration::from_secs(2);
/// A member is dropped when it has missed this many reports.
const MISSED_REPORTS: u32 = 4;
/// Agents report several times an interval, so that a price acts on fresh load and reaches them
/// soon.
const REPORTS_PER_INTERVAL: u32 = 4;
/// The last of them is due this part of a pause before the round, to allow for its way here.
const REPORT_LEAD: f64 = 0.4;
/// The bounds of the pause between reports. With the longest, a dead member still goes in seconds.
const MIN_PERIOD: Duration = Duration::from_millis(10);
const MAX_PERIOD: Duration = Duration::from_millis(500);
/// The pause is at least this long for each member, so the manager takes 1,000 reports a second at
/// most.
const PERIOD_PER_MEMBER: Duration = Duration::from_millis(1);

/// Why a report is refused. The agent logs it.
#[derive(Debug, thiserror::Error)]
pub(crate) enum ReportError {
    #[error("in the site's name, {0}")]
    BadSite(AddressError),
    #[error("this manager has {MAX_SITES} sites already")]
    TooManySites,
    #[error("{0}")]
    PoolFull(#[from] PoolFull),
}

pub(crate) struct State {
    pub(crate) goals: Goals,
    pub(crate) pools: BTreeMap<String, Pool>,
    pub(crate) registry: Registry,
    /// How often agents report.
    report_period: Duration,
    last_round: Option<Instant>,
}

impl State {
    pub(crate) fn new(goals: Goals) -> Self {
        let mut state = Self {
            goals,
            pools: BTreeMap::new(),
            registry: Registry::default(),
            report_period: Duration::ZERO,
            last_round: None,
        };
        state.set_pace();
        state
    }

    /// Takes new settings. The orders in force stay.
    pub(crate) fn set_goals(&mut self, goals: Goals) {
        self.goals = Goals { orders: std::mem::take(&mut self.goals.orders), ..goals };
    }

    /// Has every pool hear from its members before it publishes again.
    pub(crate) fn await_members(&mut self) {
        let member_timeout = self.member_timeout();
        self.pools.values_mut().for_each(|pool| pool.await_members(member_timeout));
    }

    fn set_pace(&mut self) {
        let members: usize = self.pools.values().map(|pool| pool.members.len()).sum();
        let wanted = (self.goals.interval / REPORTS_PER_INTERVAL).clamp(MIN_PERIOD, MAX_PERIOD);
        self.report_period = wanted.max(PERIOD_PER_MEMBER * members as u32);
    }

    /// When an agent should report next. Agents report together, the last time just before a round,
    /// so that a burst of requests falls in the same round at every replica. Those that are paced
    /// for their number stay spread out.
    fn report_in(&self, now: Instant) -> Duration {
        let period = self.report_period;
        let is_in_step = period <= self.goals.interval / REPORTS_PER_INTERVAL;
        let Some(last_round) = self.last_round.filter(|_| is_in_step) else { return period };
        let until_round = (last_round + self.goals.interval).saturating_duration_since(now);
        let phase = (until_round.div_duration_f64(period) - REPORT_LEAD).rem_euclid(1.0);
        period.mul_f64(if phase < 0.5 { phase + 1.0 } else { phase })
    }

    fn member_timeout(&self) -> Duration {
        MIN_MEMBER_TIMEOUT.max(MISSED_REPORTS * self.report_period)
    }

    pub(crate) fn on_report(
        &mut self,
        report: Report,
        date: ListDate,
        now: Instant,
    ) -> Result<Assignment, ReportError> {
        Origin::parse(&report.site, false).map_err(ReportError::BadSite)?;
        if self.pools.len() >= MAX_SITES && !self.pools.contains_key(&report.site) {
            return Err(ReportError::TooManySites);
        }
        let member_timeout = self.member_timeout();
        let report_in = self.report_in(now);
        let pool = self.pools.entry(report.site.clone()).or_default();
        let serving = report.serving && !self.goals.orders.drained.contains(&report.url);
        pool.on_report(Report { serving, ..report.clone() }, date, member_timeout)?;
        Ok(pool.assignment(&report, &self.goals, report_in))
    }

    /// The orders as `order` would leave them. They come into force once they have been stored, and a
    /// drained replica then leaves its list with its next report.
    pub(crate) fn orders_after(&self, order: Order) -> Result<Orders, OrderError> {
        let has_member = |url| self.pools.values().any(|pool| pool.members.contains_key(url));
        let is_known = |url| {
            has_member(url)
                || self.goals.orders.drained.contains(url)
                || self.goals.targets.contains_key(url)
        };
        if let Some(unknown) = order.subjects().into_iter().find(|url| !is_known(url)) {
            return Err(OrderError::UnknownReplica(unknown.clone()));
        }
        if matches!(order, Order::SetTarget(_))
            && self.goals.balance.is_some_and(|mode| mode != Balance::Shares)
        {
            return Err(OrderError::TargetsUnused);
        }
        let orders = self.goals.orders.after(order)?;
        let is_emptied = |pool: &Pool| {
            !pool.members.is_empty() && pool.members.keys().all(|url| orders.drained.contains(url))
        };
        if let Some((site, _)) = self.pools.iter().find(|(_, pool)| is_emptied(pool)) {
            return Err(OrderError::EmptiesSite(site.clone()));
        }
        Ok(orders)
    }

    pub(crate) fn on_tick(&mut self, elapsed: Duration, now: ListDate) {
        self.registry.on_tick(elapsed);
        self.set_pace();
        let member_timeout = self.member_timeout();
        self.pools.retain(|site, pool| {
            pool.on_tick(site, elapsed, now, member_timeout);
            pool.silence < SITE_LIFE
        });
    }

    pub(crate) fn step(&mut self, now: Instant) {
        self.last_round = Some(now);
        self.pools.values_mut().for_each(|pool| pool.step(&self.goals));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agents_report_together_just_before_a_round() {
        let mut state = State::new(pool::tests::goals());
        let round = Instant::now();
        state.step(round);
        for (heard, due) in [(10, 150), (100, 400), (160, 400), (655, 900), (910, 1150)] {
            let heard = Duration::from_millis(heard);
            let next = heard + state.report_in(round + heard);
            assert_eq!((next.as_secs_f64() * 1e3).round(), f64::from(due));
        }
    }
}

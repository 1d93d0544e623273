//! Every site's pool, and the pace at which they are kept.

use std::collections::BTreeMap;
use std::time::Duration;

use fareway_shared::address::Origin;
use fareway_shared::control::{Assignment, Report};
use fareway_shared::fields::ListDate;

use crate::pool::{Goals, Pool};

const MAX_SITES: usize = 10_000;
/// A site that has not been heard of for this long is forgotten.
const SITE_LIFE: Duration = Duration::from_secs(7 * 24 * 3600);
/// The least silence that drops a member.
const LEAST_PATIENCE: Duration = Duration::from_secs(2);

pub(crate) struct Ledger {
    pub(crate) goals: Goals,
    pub(crate) pools: BTreeMap<String, Pool>,
    /// How often agents report.
    report_period: Duration,
}

impl Ledger {
    pub(crate) fn new(goals: Goals, pools: BTreeMap<String, Pool>) -> Self {
        let mut ledger = Self { goals, pools, report_period: Duration::ZERO };
        ledger.set_pace();
        ledger
    }

    /// Agents report several times an interval, so that a price acts on fresh load and reaches
    /// them soon; but together no more than a thousand times a second.
    fn set_pace(&mut self) {
        let members: usize = self.pools.values().map(|pool| pool.members.len()).sum();
        let wanted =
            (self.goals.interval / 4).clamp(Duration::from_millis(10), Duration::from_millis(500));
        self.report_period = wanted.max(Duration::from_millis(members as u64));
    }

    fn patience(&self) -> Duration {
        LEAST_PATIENCE.max(4 * self.report_period)
    }

    pub(crate) fn on_report(
        &mut self,
        report: Report,
        now: ListDate,
    ) -> Result<Assignment, String> {
        Origin::parse(&report.site, false)
            .map_err(|cause| format!("in the site's name, {cause}"))?;
        if self.pools.len() >= MAX_SITES && !self.pools.contains_key(&report.site) {
            return Err(format!("this manager has {MAX_SITES} sites already"));
        }
        let patience = self.patience();
        let pool = self.pools.entry(report.site.clone()).or_default();
        pool.on_report(report.clone(), now, patience)?;
        Ok(pool.assignment(&report, &self.goals, self.report_period))
    }

    pub(crate) fn on_tick(&mut self, elapsed: Duration, now: ListDate) {
        self.set_pace();
        let patience = self.patience();
        self.pools.retain(|site, pool| {
            pool.on_tick(site, elapsed, now, patience);
            pool.silence < SITE_LIFE
        });
    }

    pub(crate) fn step(&mut self) {
        self.pools.values_mut().for_each(|pool| pool.step(&self.goals));
    }
}

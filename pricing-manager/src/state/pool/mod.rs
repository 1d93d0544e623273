//! One site's replicas: who is a member, the list that says so, and their prices.

mod goals;
mod member;
mod moving;
mod recent;
mod round;

use std::collections::BTreeMap;
use std::time::Duration;

use fareway_formats::address::BaseUrl;
use fareway_formats::wire::{ListDate, Listed, MAX_PROFILED, MAX_REPLICAS, ReplicaList};
use fareway_pricing::Steering;
use fareway_support::control::{Assignment, Challenge, Report, Rescuers, Setpoint};
use tracing::info;

pub(crate) use self::goals::{Balance, Goals};
pub(crate) use self::member::Member;

/// Once no member has been heard for this part of the timeout, none is dropped: the fault is more
/// likely the manager's than every member's.
const ALL_SILENT_PART: f64 = 0.5;
/// A pool of up to this many members publishes each change at once. A larger one does so at the
/// next tick, since each new list moves its date a second ahead, and many joins would move it far.
const SMALL_POOL: usize = 16;

/// How long the status tells of a member that has gone.
const ABSENCE_SHOWN: Duration = Duration::from_secs(600);

/// Why a replica is not a member.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Absence {
    Left,
    FellSilent,
    NeverServed,
    LacksCertificate,
}

#[derive(Debug, thiserror::Error)]
#[error("{site} has {MAX_REPLICAS} replicas already")]
pub(crate) struct PoolFull {
    site: String,
}

#[derive(Clone, Default)]
pub(crate) struct Pool {
    pub(crate) members: BTreeMap<BaseUrl, Member>,
    /// Those that were members or were heard lately, and since how long ago they are not.
    pub(crate) absent: BTreeMap<BaseUrl, (Absence, Duration)>,
    /// What was last published. It is never emptied: a stale list serves clients better.
    pub(crate) list: ReplicaList,
    /// How long no member has been heard.
    pub(crate) silence: Duration,
    /// Present while its shares have targets.
    pub(crate) steering: Option<Steering>,
    /// The seconds that its clients add to every T. `None` until a member has been heard, since an
    /// earlier manager may have set them.
    pub(crate) tolerance: Option<f64>,
    /// How long publishing must still wait, so that members which the store did not have can
    /// report.
    awaiting_members: Duration,
    /// Whether `list` must be brought up to date with `members`.
    unpublished: bool,
    /// Each replica's open ACME challenges, member or not, and how long ago it reported them.
    challenges: BTreeMap<BaseUrl, (Vec<Challenge>, Duration)>,
}

impl Pool {
    /// A pool as it was stored.
    pub(crate) fn restored(list: ReplicaList, members: BTreeMap<BaseUrl, Member>) -> Self {
        Self { members, list, unpublished: true, ..Self::default() }
    }

    /// Publishes nothing for `member_timeout`, in case another manager has published more than it
    /// stored.
    pub(crate) fn await_members(&mut self, member_timeout: Duration) {
        self.awaiting_members = member_timeout;
    }

    /// Takes a report. A member is dropped after `member_timeout` of silence.
    pub(crate) fn on_report(
        &mut self,
        report: Report,
        now: ListDate,
        member_timeout: Duration,
    ) -> Result<(), PoolFull> {
        self.silence = Duration::ZERO;
        // The agent had its list from an earlier manager, which knew more than this one does.
        if report.list_date > self.list.date {
            self.list = ReplicaList { date: report.list_date, ..ReplicaList::default() };
            self.awaiting_members = member_timeout;
            self.unpublished = true;
        }
        self.take_challenges(&report);
        let has_retired = report.has_retired;
        if !report.serving {
            self.on_not_serving(report);
        } else if let Some(member) = self.members.get_mut(&report.url) {
            // The member is known only from the store, but its agent has carried on without a
            // manager. The agent's price is the one that clients know, so it replaces the stored
            // one.
            if member.report.is_none() && report.list_date != ListDate::default() {
                *member = Member::new(report.price);
            }
            member.on_report(report);
        } else if self.members.len() < MAX_REPLICAS {
            info!(site = report.site, replica = %report.url, "joined");
            self.absent.remove(&report.url);
            self.unpublished = true;
            self.members
                .entry(report.url.clone())
                .or_insert(Member::new(report.price))
                .on_report(report);
        } else {
            return Err(PoolFull { site: report.site });
        }
        if has_retired {
            self.measure_afresh();
        }
        if self.members.len() <= SMALL_POOL {
            self.publish(now);
        }
        Ok(())
    }

    fn on_not_serving(&mut self, report: Report) {
        if self.members.remove(&report.url).is_some() {
            info!(site = report.site, replica = %report.url, "left");
            self.absent.insert(report.url.clone(), (Absence::Left, Duration::ZERO));
            self.unpublished = true;
        }
        let (absence, _) =
            self.absent.entry(report.url).or_insert((Absence::NeverServed, Duration::ZERO));
        if report.lacks_certificate {
            *absence = Absence::LacksCertificate;
        } else if *absence == Absence::LacksCertificate {
            *absence = Absence::NeverServed;
        }
    }

    fn take_challenges(&mut self, report: &Report) {
        self.challenges.remove(&report.url);
        if !report.challenges.is_empty() && self.challenges.len() < MAX_REPLICAS {
            let valid = report.challenges.iter().filter(|challenge| challenge.token().is_some());
            let open = valid.take(Challenge::MAX_PER_REPLICA).cloned().collect();
            self.challenges.insert(report.url.clone(), (open, Duration::ZERO));
        }
    }

    /// Lets `elapsed` pass.
    pub(crate) fn on_tick(
        &mut self,
        site: &str,
        elapsed: Duration,
        now: ListDate,
        member_timeout: Duration,
    ) {
        self.silence += elapsed;
        self.awaiting_members = self.awaiting_members.saturating_sub(elapsed);
        self.absent.retain(|_, (_, ago)| {
            *ago += elapsed;
            *ago < ABSENCE_SHOWN
        });
        self.challenges.retain(|_, (_, ago)| {
            *ago += elapsed;
            *ago < member_timeout
        });
        while self.absent.len() > MAX_REPLICAS {
            self.absent.pop_last();
        }
        if self.silence < member_timeout.mul_f64(ALL_SILENT_PART) {
            self.members.retain(|url, member| {
                member.silence += elapsed;
                let gone = member.silence > member_timeout;
                if gone {
                    info!(site, replica = %url, "fell silent");
                    self.absent.insert(url.clone(), (Absence::FellSilent, member.silence));
                    self.unpublished = true;
                }
                !gone
            });
        }
        self.publish(now);
    }

    fn publish(&mut self, now: ListDate) {
        if !self.unpublished || !self.awaiting_members.is_zero() {
            return;
        }
        self.unpublished = false;
        let replicas: Vec<Listed> = self.members.keys().cloned().map(Listed::from).collect();
        if !replicas.is_empty() && replicas != self.list.replicas {
            self.list = ReplicaList { date: self.list.date.next(now), replicas, sticky: false };
            self.measure_afresh();
        }
    }

    /// The reply to `report`.
    pub(crate) fn assignment(
        &self,
        report: &Report,
        goals: &Goals,
        report_in: Duration,
    ) -> Assignment {
        let member = self.members.get(&report.url);
        let setpoint = |target: f64| {
            let site_load: f64 = self.members.values().map(|member| member.rate).sum();
            let in_bytes = goals.in_bytes;
            let theta = goals.theta;
            let interval = goals.interval.as_secs_f64();
            Setpoint { load: target * site_load, in_bytes, theta, interval }
        };
        let advertised = |listed: &Listed| {
            self.members
                .get(&listed.url)
                .map_or(1.0, |member| member.price.value() * member.surcharge())
        };
        Assignment {
            list: (self.list.date > report.list_date && !self.list.replicas.is_empty())
                .then(|| self.list.clone()),
            rescuers: self.rescuers_of_all_but(&report.url),
            price: member.map_or(report.price, |member| member.price.value()),
            prices: self
                .list
                .replicas
                .iter()
                .take_while(|_| report.wants_prices)
                .map(advertised)
                .collect(),
            profiles: self
                .members
                .iter()
                .take_while(|_| report.wants_profiles && self.members.len() <= MAX_PROFILED)
                .map(|(url, member)| (url.clone(), member.profile()))
                .collect(),
            tolerance: self.tolerance.or(report.tolerance).unwrap_or(0.0),
            // An agent on its own would only wind its price up against load that is held.
            setpoint: member
                .and_then(|m| m.target.filter(|_| m.tunnel_factor.is_none()))
                .map(setpoint),
            excess: member.and_then(|member| member.excess),
            tunnel_factors: self
                .members
                .iter()
                .take_while(|_| report.wants_prices)
                .filter_map(|(url, member)| Some((url.clone(), member.tunnel_factor?)))
                .collect(),
            challenges: self.challenges.values().flat_map(|(open, _)| open.clone()).collect(),
            drained: goals.orders.drained.contains(&report.url),
            report_in: report_in.as_secs_f64(),
        }
    }

    fn rescuers_of_all_but(&self, url: &BaseUrl) -> Vec<Rescuers> {
        let reports = self.members.values().filter_map(|member| member.report.as_ref());
        let others = reports.filter(|report| report.rescuers.is_some() && report.url != *url);
        let rescuers = others.filter_map(|report| report.rescuers.as_ref()?.bounded());
        rescuers.take(Rescuers::MAX_REPLICAS).collect()
    }

    pub(crate) fn shares(&self, goals: &Goals) -> (Balance, Vec<f64>) {
        goals.shares(
            &self.members.iter().map(|(url, member)| (url, member.capacity())).collect::<Vec<_>>(),
        )
    }
}

#[cfg(test)]
pub(crate) mod tests;

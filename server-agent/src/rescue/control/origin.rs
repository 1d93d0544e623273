//! The side that gets help: when to call, how much to keep at home, and when to let go.

use std::collections::{BTreeMap, BTreeSet};

use fareway_formats::address::BaseUrl;
use fareway_support::control::Offer;

use super::{Action, CALM, Loads, Thresholds};
use crate::rescue::messages::{Grant, Rate, RescueId};

/// Redirects can multiply a site's output by about this much, so it is what a call asks for.
const GAIN: f64 = 20.0;
/// From this many times the cap, a site keeps two rescuers. If a lone one failed, such a traffic spike
/// would leave the link no room to call another.
const SECOND_RESCUER_FROM: f64 = 20.0;
/// A rescuer that has missed this many `Rate` messages is taken to be dead.
const SILENCE: u32 = 3;
/// The bound on `Grant::rate_every`, a rescuer's interval over ours: `--rescue-interval` goes from
/// 20 ms to a minute.
const MAX_RATE_EVERY: u32 = 3000;
/// A member that refused or failed is not called on for this many intervals.
const AVOIDED_FOR: u32 = 5;
/// A site whose normal load is never low lets its rescuers go after this many intervals under this
/// part of the alert level. The margin keeps it from calling them again at once.
const LONG_CALM: u32 = 10 * CALM;
const MODERATE: f64 = 0.8;
/// While requests are shed for the backend's sake, the share that is kept grows by at most this
/// factor in an interval. It never falls under the least, so that the backend is still measured.
const MAX_KEPT_GROWTH: f64 = 1.5;
const MIN_KEPT: f64 = 0.02;

/// One of our rescuers.
pub(in crate::rescue) struct Rescuer {
    pub(in crate::rescue) url: BaseUrl,
    pub(in crate::rescue) grant: Grant,
    pub(in crate::rescue) served: f64,
    /// Whether its pulse is overdue. It is then sent no plain clients, but is not given up.
    pub(in crate::rescue) is_suspected: bool,
    silence: u32,
}

pub(in crate::rescue) struct OriginControl {
    cap: f64,
    thresholds: Thresholds,
    pub(in crate::rescue) rescuers: BTreeMap<RescueId, Rescuer>,
    /// The part of the cap up to which requests are served here.
    pub(in crate::rescue) threshold: f64,
    /// The share of requests to redirect for the sake of something other than bandwidth.
    pub(in crate::rescue) shed: f64,
    /// Whether it needs help that it has not got.
    pub(in crate::rescue) is_wanting: bool,
    /// The site's load in the last interval with what rescuers served, as a part of the cap.
    demand: f64,
    /// Largest first. They are kept when no registry answers.
    pub(in crate::rescue) candidates: Vec<Offer>,
    asking: Option<(RescueId, BaseUrl)>,
    /// Whether this interval's one call has been made.
    has_called: bool,
    avoided: BTreeMap<BaseUrl, u32>,
    /// The candidates that failed us last time. They are called last, and not waited for.
    doubted: BTreeSet<BaseUrl>,
    calm: Calm,
}

/// For how many intervals in a row each reason to let rescuers go has held.
#[derive(Default)]
struct Calm {
    low_demand: u32,
    moderate_demand: u32,
    /// There are more rescuers than needed, and each is little used.
    spare_rescuer: u32,
}

impl OriginControl {
    pub(super) fn new(cap: f64, thresholds: Thresholds) -> Self {
        Self {
            cap,
            thresholds,
            rescuers: BTreeMap::new(),
            threshold: thresholds.high,
            shed: 0.0,
            is_wanting: false,
            demand: 0.0,
            candidates: Vec::new(),
            asking: None,
            has_called: false,
            avoided: BTreeMap::new(),
            doubted: BTreeSet::new(),
            calm: Calm::default(),
        }
    }

    pub(super) fn is_active(&self) -> bool {
        self.asking.is_some() || !self.rescuers.is_empty()
    }

    fn has_sound_rescuer(&self) -> bool {
        self.rescuers.values().any(|rescuer| !rescuer.is_suspected)
    }

    /// Whether it has no rescuer to send clients to, but is likely to have one soon: a suspected
    /// one may be heard again, or a member that has been called may accept.
    pub(in crate::rescue) fn expects_help(&self) -> bool {
        let is_calling = self.asking.as_ref().is_some_and(|(_, url)| !self.doubted.contains(url));
        !self.has_sound_rescuer() && (is_calling || !self.rescuers.is_empty())
    }

    pub(super) fn on_candidates(&mut self, mut offers: Vec<Offer>) {
        offers.sort_by(|a, b| b.free.total_cmp(&a.free));
        self.doubted.retain(|url| offers.iter().any(|offer| offer.url == *url));
        self.candidates = offers;
    }

    pub(super) fn on_alarm(&mut self, id: RescueId) -> Option<Action> {
        (!self.is_active() && !self.has_called).then(|| self.call(id)).flatten()
    }

    pub(super) fn on_interval(
        &mut self,
        loads: &Loads,
        own_load: f64,
        id: RescueId,
    ) -> Vec<Action> {
        let Thresholds { low, alert, high, cutoff } = self.thresholds;
        self.has_called = false;
        self.avoided.retain(|_, left| left.checked_sub(1).map(|less| *left = less).is_some());
        self.rescuers.values_mut().for_each(|rescuer| rescuer.silence += 1);
        let silent: Vec<RescueId> = self
            .rescuers
            .iter()
            .filter(|(_, rescuer)| {
                rescuer.silence / rescuer.grant.rate_every.clamp(1, MAX_RATE_EVERY) >= SILENCE
            })
            .map(|(id, _)| *id)
            .collect();
        let mut actions: Vec<Action> = silent.into_iter().filter_map(|id| self.lose(id)).collect();

        self.threshold = (high - loads.redirects / self.cap).max(0.0);
        let kept = (1.0 - self.shed) * (high / loads.other.max(f64::EPSILON)).min(MAX_KEPT_GROWTH);
        self.shed = if self.rescuers.is_empty() { 0.0 } else { 1.0 - kept.clamp(MIN_KEPT, 1.0) };

        // Client agents go to a rescuer unseen by us, so what it says that it served counts too.
        let used = |(id, rescuer): (&RescueId, &Rescuer)| {
            loads.by_rescue.get(id).map_or(rescuer.served, |sent| sent.max(rescuer.served))
                / rescuer.grant.allowance
        };
        let levels: Vec<f64> =
            self.rescuers.iter().filter(|(_, rescuer)| !rescuer.is_suspected).map(used).collect();
        let demand =
            own_load + self.rescuers.values().map(|rescuer| rescuer.served).sum::<f64>() / self.cap;
        self.demand = demand;
        let needed = if demand > SECOND_RESCUER_FROM { 2 } else { 1 };
        self.is_wanting = if levels.is_empty() {
            demand > alert
        } else {
            levels.len() < needed || levels.iter().all(|&level| level >= cutoff)
        };
        if self.is_wanting && self.asking.is_none() {
            actions.extend(self.call(id));
        }

        let is_spare = levels.len() > needed && levels.iter().all(|&level| level < low);
        for (count, holds) in [
            (&mut self.calm.low_demand, demand < low),
            (&mut self.calm.moderate_demand, demand < MODERATE * alert),
            (&mut self.calm.spare_rescuer, is_spare),
        ] {
            *count = if holds && !self.rescuers.is_empty() { *count + 1 } else { 0 };
        }
        if self.calm.low_demand >= CALM || self.calm.moderate_demand >= LONG_CALM {
            actions.extend(self.release_all());
        } else if self.calm.spare_rescuer >= CALM {
            self.calm.spare_rescuer = 0;
            let smallest = self
                .rescuers
                .iter()
                .min_by(|a, b| a.1.grant.allowance.total_cmp(&b.1.grant.allowance));
            actions.extend(smallest.map(|(id, _)| *id).and_then(|id| self.release(id)));
        }
        actions
    }

    fn call(&mut self, id: RescueId) -> Option<Action> {
        let is_new = |url: &BaseUrl| {
            !self.avoided.contains_key(url)
                && self.rescuers.values().all(|rescuer| rescuer.url != *url)
        };
        let urls = self.candidates.iter().map(|offer| &offer.url).filter(|url| is_new(url));
        let to = urls.min_by_key(|url| self.doubted.contains(url))?.clone();
        self.asking = Some((id, to.clone()));
        self.has_called = true;
        Some(Action::Sos { to, id, wanted: GAIN * self.cap })
    }

    pub(super) fn on_answer(&mut self, id: RescueId, grant: Option<Grant>) {
        let Some((_, url)) = self.asking.take_if(|(asked, _)| *asked == id) else { return };
        match grant.filter(|grant| grant.allowance >= 1.0) {
            Some(grant) => {
                self.doubted.remove(&url);
                self.rescuers.insert(
                    id,
                    Rescuer { url, grant, served: 0.0, is_suspected: false, silence: 0 },
                );
            }
            None => self.avoid(url),
        }
    }

    pub(super) fn on_rate(&mut self, rate: &Rate) -> bool {
        if let Some(rescuer) = self.rescuers.get_mut(&rate.id) {
            rescuer.grant.allowance = rate.allowance.max(1.0);
            rescuer.served = rate.served.max(0.0);
            rescuer.silence = 0;
            rescuer.is_suspected = false;
        }
        self.rescuers.contains_key(&rate.id)
            || self.asking.as_ref().is_some_and(|(id, _)| *id == rate.id)
    }

    pub(in crate::rescue) fn on_pulse(&mut self, id: RescueId, is_beating: bool) {
        if let Some(rescuer) = self.rescuers.get_mut(&id) {
            rescuer.is_suspected = !is_beating;
        }
    }

    /// A rescuer is shown to be gone. If the site cannot do without, this calls another as `next`.
    pub(in crate::rescue) fn on_death(&mut self, id: RescueId, next: RescueId) -> Option<Action> {
        // There is nobody left to tell of the shutdown.
        self.lose(id)?;
        let is_needed = self.demand > self.thresholds.alert && !self.has_sound_rescuer();
        (is_needed && self.asking.is_none()).then(|| self.call(next)).flatten()
    }

    /// Gives up on a rescuer, and avoids it for a while.
    pub(super) fn lose(&mut self, id: RescueId) -> Option<Action> {
        self.avoid(self.rescuers.get(&id)?.url.clone());
        self.release(id)
    }

    fn avoid(&mut self, member: BaseUrl) {
        self.doubted.insert(member.clone());
        self.avoided.insert(member, AVOIDED_FOR);
    }

    fn release(&mut self, id: RescueId) -> Option<Action> {
        Some(Action::Shutdown { to: self.rescuers.remove(&id)?.url, id })
    }

    pub(super) fn release_all(&mut self) -> Vec<Action> {
        self.asking = None;
        let ids: Vec<RescueId> = self.rescuers.keys().copied().collect();
        ids.into_iter().filter_map(|id| self.release(id)).collect()
    }
}

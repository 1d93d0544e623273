//! The side that gets help: when to call, how much to keep at home, and when to let go.

use std::collections::{BTreeMap, BTreeSet};

use fareway_shared::address::BaseUrl;
use fareway_shared::control::Offer;

use super::{ALERT, Action, CALM, CUTOFF, HIGH, LOW, Loads};
use crate::rescue::messages::{Grant, Pact, Rate};

/// Redirects can multiply a site's output by about this much, so it is what a call asks for.
const GAIN: f64 = 20.0;
/// A rescuer that has missed this many rates is taken to be dead.
const SILENCE: u32 = 3;
/// The longest interval that can be set, in the shortest.
const MOST_RATE_EVERY: u32 = 3000;
/// A member that refused or failed is not called on for this many intervals.
const SHUNNED_FOR: u32 = 5;
/// A site whose normal load is never low lets go after this long well under the alert.
const LONG_CALM: u32 = 10 * CALM;

/// One of our rescuers.
pub(in crate::rescue) struct Helper {
    pub(in crate::rescue) url: BaseUrl,
    pub(in crate::rescue) grant: Grant,
    pub(in crate::rescue) served: f64,
    silence: u32,
}

pub(in crate::rescue) struct Origin {
    cap: f64,
    pub(in crate::rescue) helpers: BTreeMap<Pact, Helper>,
    /// The part of the cap up to which requests are served here.
    pub(in crate::rescue) threshold: f64,
    /// The share of requests to redirect for the sake of something other than bandwidth.
    pub(in crate::rescue) shed: f64,
    /// Whether it needs help that it has not got.
    pub(in crate::rescue) is_wanting: bool,
    /// Largest first. They are kept when no registry answers.
    pub(in crate::rescue) candidates: Vec<Offer>,
    asking: Option<(Pact, BaseUrl)>,
    /// Whether this interval's one call has been made.
    has_called: bool,
    shunned: BTreeMap<BaseUrl, u32>,
    /// The candidates that failed us last time. They are called last, and not waited for.
    doubted: BTreeSet<BaseUrl>,
    /// Intervals in a row with all demand low, with it moderate, and with every rescuer's low.
    calm: [u32; 3],
}

impl Origin {
    pub(super) fn new(cap: f64) -> Self {
        let (helpers, candidates, asking, shunned, doubted, calm) = Default::default();
        Self {
            cap,
            helpers,
            threshold: HIGH,
            shed: 0.0,
            is_wanting: false,
            candidates,
            asking,
            has_called: false,
            shunned,
            doubted,
            calm,
        }
    }

    pub(super) fn is_active(&self) -> bool {
        self.asking.is_some() || !self.helpers.is_empty()
    }

    /// Whether it has no rescuer, and has called on a member that is likely to become one.
    pub(in crate::rescue) fn expects_help(&self) -> bool {
        self.helpers.is_empty()
            && self.asking.as_ref().is_some_and(|(_, url)| !self.doubted.contains(url))
    }

    pub(super) fn on_candidates(&mut self, mut offers: Vec<Offer>) {
        offers.sort_by(|a, b| b.free.total_cmp(&a.free));
        self.doubted.retain(|url| offers.iter().any(|offer| offer.url == *url));
        self.candidates = offers;
    }

    pub(super) fn on_alarm(&mut self, pact: Pact) -> Option<Action> {
        (!self.is_active() && !self.has_called).then(|| self.call(pact)).flatten()
    }

    pub(super) fn on_interval(&mut self, loads: &Loads, own_load: f64, pact: Pact) -> Vec<Action> {
        self.has_called = false;
        self.shunned.retain(|_, left| left.checked_sub(1).map(|less| *left = less).is_some());
        self.helpers.values_mut().for_each(|helper| helper.silence += 1);
        let silent: Vec<Pact> = self
            .helpers
            .iter()
            .filter(|(_, h)| h.silence / h.grant.rate_every.clamp(1, MOST_RATE_EVERY) >= SILENCE)
            .map(|(pact, _)| *pact)
            .collect();
        let mut actions: Vec<Action> =
            silent.into_iter().filter_map(|pact| self.lose(pact)).collect();

        self.threshold = (HIGH - loads.redirects / self.cap).max(0.0);
        let kept = (1.0 - self.shed) * (HIGH / loads.other.max(1e-3)).min(1.5);
        self.shed = if self.helpers.is_empty() { 0.0 } else { 1.0 - kept.clamp(0.02, 1.0) };

        // Client agents go to a rescuer unseen by us, so what it says that it served counts too.
        let used = |(pact, helper): (&Pact, &Helper)| {
            loads.by_pact.get(pact).map_or(helper.served, |sent| sent.max(helper.served))
                / helper.grant.allowance
        };
        let levels: Vec<f64> = self.helpers.iter().map(used).collect();
        let demand =
            own_load + self.helpers.values().map(|helper| helper.served).sum::<f64>() / self.cap;
        // Should a lone rescuer fail, a crowd this large would leave the link no room for a call.
        let needed = if demand > GAIN { 2 } else { 1 };
        self.is_wanting = if levels.is_empty() {
            own_load > ALERT
        } else {
            levels.len() < needed || levels.iter().all(|&level| level >= CUTOFF)
        };
        if self.is_wanting && self.asking.is_none() {
            actions.extend(self.call(pact));
        }

        let is_spare = levels.len() > needed && levels.iter().all(|&level| level < LOW);
        for (count, holds) in
            self.calm.iter_mut().zip([demand < LOW, demand < 0.8 * ALERT, is_spare])
        {
            *count = if holds && !levels.is_empty() { *count + 1 } else { 0 };
        }
        if self.calm[0] >= CALM || self.calm[1] >= LONG_CALM {
            actions.extend(self.release_all());
        } else if self.calm[2] >= CALM {
            self.calm[2] = 0;
            let smallest = self
                .helpers
                .iter()
                .min_by(|a, b| a.1.grant.allowance.total_cmp(&b.1.grant.allowance));
            actions.extend(smallest.map(|(pact, _)| *pact).and_then(|pact| self.release(pact)));
        }
        actions
    }

    fn call(&mut self, pact: Pact) -> Option<Action> {
        let is_new = |url: &BaseUrl| {
            !self.shunned.contains_key(url) && self.helpers.values().all(|h| h.url != *url)
        };
        let urls = self.candidates.iter().map(|offer| &offer.url).filter(|url| is_new(url));
        let to = urls.min_by_key(|url| self.doubted.contains(url))?.clone();
        (self.asking, self.has_called) = (Some((pact, to.clone())), true);
        Some(Action::Sos { to, pact, wanted: GAIN * self.cap })
    }

    pub(super) fn on_answer(&mut self, pact: Pact, grant: Option<Grant>) {
        let Some((_, url)) = self.asking.take_if(|(asked, _)| *asked == pact) else { return };
        match grant.filter(|grant| grant.allowance >= 1.0) {
            Some(grant) => {
                self.doubted.remove(&url);
                self.helpers.insert(pact, Helper { url, grant, served: 0.0, silence: 0 });
            }
            None => self.avoid(url),
        }
    }

    pub(super) fn on_rate(&mut self, rate: &Rate) -> bool {
        if let Some(helper) = self.helpers.get_mut(&rate.pact) {
            (helper.grant.allowance, helper.served, helper.silence) =
                (rate.allowance.max(1.0), rate.served.max(0.0), 0);
        }
        self.helpers.contains_key(&rate.pact)
            || self.asking.as_ref().is_some_and(|(pact, _)| *pact == rate.pact)
    }

    /// Gives up on a rescuer, and avoids it for a while.
    pub(super) fn lose(&mut self, pact: Pact) -> Option<Action> {
        self.avoid(self.helpers.get(&pact)?.url.clone());
        self.release(pact)
    }

    fn avoid(&mut self, member: BaseUrl) {
        self.doubted.insert(member.clone());
        self.shunned.insert(member, SHUNNED_FOR);
    }

    fn release(&mut self, pact: Pact) -> Option<Action> {
        Some(Action::Shutdown { to: self.helpers.remove(&pact)?.url, pact })
    }

    pub(super) fn release_all(&mut self) -> Vec<Action> {
        self.asking = None;
        let pacts: Vec<Pact> = self.helpers.keys().copied().collect();
        pacts.into_iter().filter_map(|pact| self.release(pact)).collect()
    }
}

//! What a configured site knows of its mirrors besides their speed: which are set aside, which are
//! near, and which publication each holds. The router learns of it as ranks, and each request as
//! preferences.

mod asking;
mod ledger;
mod mirror;
mod nearness;
mod reason;
mod standing;
mod tokens;

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use fareway_formats::address::BaseUrl;
use fareway_routing::Router;
use serde::Serialize;
use tokio::sync::Notify;
use tracing::info;

use self::ledger::Ledger;
pub(crate) use self::ledger::{Comparison, Offer, Preferences, Reference, Request, Step};
pub(crate) use self::mirror::Mirror;
use self::nearness::{FAR, Nearness};
pub(crate) use self::reason::Reason;
use self::standing::Standing;
pub(crate) use self::standing::Vetting;
pub(crate) use self::tokens::Tokens;
use super::Replica;
use crate::repository::Stamp;

/// How long a mirror that has kept a request waiting in vain is not waited for.
const LATE_TIME: Duration = Duration::from_secs(60);

/// What the agent has done for a site.
#[derive(Clone, Copy, Default, Serialize)]
pub(crate) struct Tally {
    pub(crate) requests: u64,
    /// Requests that a mirror failed, or broke off, and that were completed all the same.
    pub(crate) failovers: u64,
    /// Downloads that came from several mirrors at once.
    pub(crate) split_downloads: u64,
}

#[derive(Default)]
pub(super) struct Knowledge {
    standings: foldhash::HashMap<BaseUrl, Standing>,
    nearness: Nearness,
    ledger: Ledger,
    /// The latest requests first, each with its first mirror and when it began.
    started: VecDeque<(asking::Part, Arc<Replica>, Instant)>,
    /// Told when a comparison ends.
    compared: Arc<Notify>,
    pub(super) tally: Tally,
    /// When the next mirror's time aside, or its time as late, is up.
    next_return: Option<Instant>,
    has_limits: bool,
    /// Whether any mirror has served a file with `Last-Modified`.
    has_dates: bool,
    /// Whether any mirror has answered rightly.
    has_served: bool,
    /// Whether a search in this session has found no such file, and one for a package.
    has_lacked: bool,
    has_lacked_package: bool,
    /// Whether a checksum has failed since the list was last read.
    may_be_past_list: bool,
}

/// A site's mirrors, while its lock is held.
pub(crate) struct Mirrors<'a> {
    pub(super) known: &'a mut Knowledge,
    pub(super) router: &'a mut Router<Arc<Replica>>,
    pub(super) now: Instant,
}

impl Knowledge {
    fn standing(&self, url: &BaseUrl, holds: impl FnOnce(&Standing) -> bool) -> bool {
        self.standings.get(url).is_some_and(holds)
    }

    pub(super) fn is_aside(&self, now: Instant, url: &BaseUrl) -> bool {
        self.standing(url, |standing| standing.is_aside(now))
    }

    /// A request with `preferences` goes to a live mirror for which this is least. One that
    /// `wants_proven` is for a second opinion, which counts for more from a mirror that is known to work.
    pub(super) fn order(
        &self,
        now: Instant,
        url: &BaseUrl,
        preferences: Option<&Preferences>,
        wants_proven: bool,
    ) -> impl Ord + Copy + use<> {
        (
            self.standing(url, |standing| standing.is_broken(now)),
            preferences.map(|preferences| preferences.rank(url)),
            self.is_aside(now, url),
            wants_proven && !self.standing(url, |own| own.has_served && !own.is_late(now)),
        )
    }

    pub(super) fn resting(&self, now: Instant) -> HashSet<BaseUrl> {
        self.standings.keys().filter(|url| self.is_resting(now, url)).cloned().collect()
    }

    pub(super) fn is_resting(&self, now: Instant, url: &BaseUrl) -> bool {
        self.standing(url, |standing| standing.is_resting(now))
    }
}

impl Mirrors<'_> {
    pub(crate) fn standing(&mut self, url: &BaseUrl) -> &mut Standing {
        self.known.standings.entry(url.clone()).or_default()
    }

    pub(crate) fn ledger(&mut self) -> &mut Ledger {
        &mut self.known.ledger
    }

    pub(crate) fn compared(&self) -> Arc<Notify> {
        self.known.compared.clone()
    }

    pub(crate) fn tally(&mut self) -> &mut Tally {
        &mut self.known.tally
    }

    pub(crate) fn is_aside(&self, url: &BaseUrl) -> bool {
        self.known.is_aside(self.now, url)
    }

    fn is_broken(&self, url: &BaseUrl) -> bool {
        self.known.standing(url, |standing| standing.is_broken(self.now))
    }

    pub(crate) fn find_live(&self, url: &BaseUrl) -> Option<Arc<Replica>> {
        self.router.live().find(|replica| replica.url == *url).cloned()
    }

    pub(crate) fn is_late(&self, url: &BaseUrl) -> bool {
        self.known.standing(url, |standing| standing.is_late(self.now))
    }

    pub(crate) fn set_late(&mut self, url: &BaseUrl, is_late: bool) {
        if is_late || self.is_late(url) {
            self.standing(url).late_until = is_late.then(|| self.now + LATE_TIME);
            self.rank();
        }
    }

    /// A mirror's latest fault, and whether that has set it aside.
    pub(crate) fn fault_of(&self, url: &BaseUrl) -> Option<(Reason, bool)> {
        let standing = self.known.standings.get(url)?;
        Some((standing.reason?, standing.aside_until.is_some()))
    }

    /// The live mirrors of the first priority that are not set aside, with our requests in flight
    /// at each.
    pub(crate) fn usable(&self) -> Vec<(Arc<Replica>, u32)> {
        let live = || self.router.loads().filter(|(replica, _)| !self.is_aside(&replica.url));
        let first = live().map(|(replica, _)| replica.priority()).min();
        let usable = live().filter(|(replica, _)| Some(replica.priority()) == first);
        usable.map(|(replica, in_flight)| (replica.clone(), in_flight)).collect()
    }

    pub(crate) fn on_fault(&mut self, url: &BaseUrl, reason: Reason) {
        let now = self.now;
        if self.standing(url).on_fault(now, reason) {
            info!(mirror = %url, "set a mirror aside, since it {reason}");
            self.rank();
        }
    }

    /// Takes note that `url` has given the answer that the client gets, with a status below 400.
    pub(crate) fn on_right_answer(&mut self, url: &BaseUrl, has_last_modified: bool) {
        let now = self.now;
        self.known.has_served = true;
        self.known.has_dates |= has_last_modified;
        // `standing` clones the URL, which is too expensive for every answer.
        let standing = match self.known.standings.get_mut(url) {
            Some(standing) => standing,
            None => self.standing(url),
        };
        standing.sends_dates |= has_last_modified;
        standing.on_right_answer(now);
    }

    /// Takes note that a mirror has shown a copy of an index, beside another's `reference`. That
    /// clears no fault.
    pub(crate) fn on_right_copy(&mut self, url: &BaseUrl, copy: &Stamp, reference: &Stamp) {
        let standing = self.standing(url);
        standing.has_shown_index |= copy.facts.are_known() && copy.has_start();
        standing.has_own_links |=
            copy.is_whole() && copy.length != reference.length && copy.lead(reference) == Some(0);
        standing.has_served |= standing.reason.is_none();
    }

    /// What to do with an answer, given which mirror `is_spent` for this request. One that is to be
    /// served counts as served at once, so that no other request can come between.
    pub(crate) fn admit(
        &mut self,
        request: &Request<'_>,
        offer: &Offer<'_>,
        is_spent: impl Fn(&BaseUrl) -> bool,
    ) -> Step {
        let Knowledge { ledger, standings, .. } = &mut *self.known;
        let is_broken =
            |url| standings.get(url).is_some_and(|own: &Standing| own.is_broken(self.now));
        let others = || {
            let live = self.router.live().map(|replica| &replica.url);
            live.filter(|url| !is_spent(url) && !is_broken(*url)).cloned().collect()
        };
        let step = ledger.admit(self.now, request, offer, &others);
        if matches!(step, Step::Serve) {
            self.on_served(request, offer);
        }
        step
    }

    pub(crate) fn on_served(&mut self, request: &Request<'_>, offer: &Offer<'_>) {
        for (stale, reason) in self.known.ledger.on_served(self.now, request, offer) {
            self.on_fault(&stale, reason);
        }
    }

    /// Whether another mirror dates its files, and `url` never has.
    pub(crate) fn is_alone_undated(&self, url: &BaseUrl) -> bool {
        self.known.has_dates
            && self.known.standings.get(url).is_none_or(|standing| !standing.sends_dates)
    }

    /// Takes note that a mirror's file is not what the list says.
    pub(crate) fn on_wrong_checksum(&mut self) {
        self.known.may_be_past_list = true;
    }

    /// Whether a mirror may have a publication that is newer than the list.
    pub(crate) fn may_be_past_list(&self) -> bool {
        self.known.may_be_past_list
    }

    /// Whether the list is due a survey, which then counts as begun.
    pub(crate) fn takes_survey(&mut self) -> bool {
        self.known.nearness.takes_survey(self.now)
    }

    /// Takes a survey's answer. Returns the time after which others are of no interest.
    pub(crate) fn on_surveyed(&mut self, url: BaseUrl, time: Duration) -> Option<Duration> {
        let cutoff = self.known.nearness.on_time(url, time);
        self.rank();
        cutoff
    }

    /// Takes the time of a mirror's answer in a comparison at all of them, which is a short list's
    /// survey.
    pub(crate) fn on_timed(&mut self, url: &BaseUrl, time: Duration) {
        if !self.known.nearness.is_surveyed() {
            self.on_surveyed(url.clone(), time);
        }
    }

    pub(crate) fn on_request(&mut self) {
        self.known.tally.requests += 1;
        if self.known.ledger.on_request(self.now) {
            (self.known.has_lacked, self.known.has_lacked_package) = (false, false);
        }
        self.keep_ranks();
    }

    /// Follows a change of the list, which `is_mostly_new` or not.
    pub(super) fn on_list(&mut self, is_mostly_new: bool) {
        let listed: HashSet<&BaseUrl> = self.router.items().map(|replica| &replica.url).collect();
        self.known.standings.retain(|url, _| listed.contains(url));
        let is_limited = |mirror: &Arc<Mirror>| !mirror.limits.is_empty();
        self.known.has_limits = self.router.items().flat_map(|r| &r.mirror).any(is_limited);
        self.known.may_be_past_list = false;
        if is_mostly_new {
            self.known.nearness.expire();
        }
        self.rank();
    }

    fn keep_ranks(&mut self) {
        let nearness = &mut self.known.nearness;
        let in_flight = || self.router.loads().map(|(_, in_flight)| in_flight as usize).sum();
        let is_wider =
            nearness.is_narrow(self.router.items().len()) && nearness.on_load(in_flight());
        if is_wider || self.known.next_return.is_some_and(|at| self.now >= at) {
            self.rank();
        }
    }

    /// Orders the mirrors by standing, then by priority, then by promptness and distance.
    fn rank(&mut self) {
        let now = self.now;
        let known = &*self.known;
        let groups = known.nearness.groups(|url| !known.is_aside(now, url));
        self.router.set_ranks(|replica| {
            let url = &replica.url;
            let standing =
                u8::from(known.is_aside(now, url)) + u8::from(known.is_resting(now, url));
            let is_late = known.standing(url, |standing| standing.is_late(now));
            (u32::from(standing) << 25 | u32::from(replica.priority()) << 9)
                | (u32::from(is_late) << 8 | u32::from(*groups.get(url).unwrap_or(&FAR)))
        });
        let returns = known.standings.values().flat_map(|own| [own.aside_until, own.late_until]);
        let returns = returns.flatten();
        self.known.next_return = returns.filter(|until| *until > now).min();
    }
}

//! What the client has been given, and so which mirrors may give it more.
//!
//! **The invariant: a client gets only what one good mirror would have given it.**
//!
//! - A session keeps to the publication whose index it was given. A mirror with another supplies only
//!   what no live mirror of that publication has, and never a member of its snapshot.
//! - A URL keeps its version. Its parts, its checksum and its signature come from mirrors that agree
//!   on it.
//! - An index is the newest that any mirror has shown, and never much older than one served before.
//!
//! The mirror that served a file may always go on, even if it has changed since: it would have done
//! so alone too. A *session* is the requests for a site with no long pause among them.
//!
//! This is decision code. It is given the time, and a [`Step`] tells its driver what to find out.

mod admit;
mod anchors;
mod budget;
mod comparisons;
mod prefer;
mod record;

use std::sync::Arc;
use std::time::{Duration, Instant};

use fareway_formats::address::BaseUrl;
use lru::LruCache;

pub(crate) use self::admit::{Reference, Step};
use self::anchors::Anchors;
use self::budget::Budget;
use self::comparisons::Comparisons;
pub(crate) use self::comparisons::{Comparison, SECOND_OPINIONS};
pub(crate) use self::prefer::Preferences;
use self::record::{Agreement, Record, Served};
use super::Reason;
use crate::repository::names::{path_of, sealed_file};
use crate::repository::{Kind, Stamp, Wanted};

/// The most URLs remembered, and the longest target of one.
const MAX_RECORDS: usize = 4096;
const MAX_TARGET_BYTES: usize = 1024;
/// The most answers to one request that are passed over for a better mirror's.
const MAX_PASSED_OVER: usize = 12;
/// The pause after which requests are a new session, with a budget of its own.
const PAUSE: Duration = Duration::from_secs(60);
/// How long a version, or a finding about a mirror, holds.
const LIFE: Duration = Duration::from_secs(10 * 60);
/// Seconds. A mirror that is further behind is set aside.
const STALE: i64 = 24 * 3600;

#[derive(Clone, Copy)]
pub(crate) struct Request<'a> {
    pub(crate) wanted: Wanted,
    pub(crate) target: &'a str,
    pub(crate) began: Instant,
    /// Where its part begins, if it is for only part of the file.
    pub(crate) offset: Option<u64>,
    /// How many answers have been passed over for a better mirror's.
    pub(crate) passed_over: usize,
}

/// A mirror's answer to a request.
#[derive(Clone, Copy)]
pub(crate) struct Offer<'a> {
    pub(crate) mirror: &'a BaseUrl,
    pub(crate) stamp: Stamp,
    /// Whether it is plainly a public file, which the agent may ask other mirrors about.
    pub(crate) is_static: bool,
}

pub(crate) struct Ledger {
    /// By request target.
    records: LruCache<Arc<str>, Record, foldhash::fast::RandomState>,
    /// For a file whose checksum or signature was served before it, the target of that.
    seals: LruCache<Arc<str>, Arc<str>>,
    anchors: Anchors,
    comparisons: Comparisons,
    pub(crate) budget: Budget,
    /// When a root last changed. The versions that were served before then no longer hold.
    published: Option<Instant>,
    last_request: Option<Instant>,
}

impl Request<'_> {
    /// Whether another mirror may still be asked.
    pub(crate) fn may_go_on(&self) -> bool {
        self.passed_over < MAX_PASSED_OVER
    }

    fn path(&self) -> &str {
        path_of(self.target)
    }
}

impl Default for Ledger {
    fn default() -> Self {
        let (anchors, comparisons, budget, published, last_request) = Default::default();
        let (records, seals) =
            (LruCache::unbounded_with_hasher(<_>::default()), LruCache::unbounded());
        Self { records, seals, anchors, comparisons, budget, published, last_request }
    }
}

impl Ledger {
    /// Returns whether the request begins a session.
    pub(super) fn on_request(&mut self, now: Instant) -> bool {
        let is_new = self.last_request.replace(now).is_some_and(|last| now >= last + PAUSE);
        if is_new {
            self.budget = Budget::default();
        }
        self.budget.earn_request();
        self.comparisons.on_request(now, is_new);
        is_new
    }

    /// Takes what a mirror has at `target`, or that it gives nothing.
    pub(crate) fn on_copy(
        &mut self,
        now: Instant,
        wanted: Wanted,
        target: &str,
        mirror: &BaseUrl,
        stamp: Option<Stamp>,
    ) {
        self.record(wanted, target).map(|record| record.on_copy(now, mirror, stamp));
        self.judge_mirrors(target);
    }

    /// Completes what is known of the version of `target` that was served, from a further look at
    /// its mirror.
    pub(crate) fn on_source_seen(&mut self, target: &str, stamp: Stamp) -> Option<Stamp> {
        let served = self.records.peek_mut(target)?.served.as_mut()?;
        served.stamp = served.stamp.or(stamp);
        Some(served.stamp)
    }

    pub(crate) fn on_compared(&mut self, now: Instant, target: &str) {
        if let Some(record) = self.records.peek_mut(target) {
            (record.compared, record.comparing_until) = (Some(now), None);
            self.judge_mirrors(target);
        }
    }

    /// Takes note that a comparison has not been made after all, so that the next answer gets one.
    pub(crate) fn on_abandoned(&mut self, target: &str) {
        self.records.peek_mut(target).into_iter().for_each(|record| record.comparing_until = None);
        self.comparisons.on_abandoned(target);
    }

    /// Takes the answer that the client gets, and returns the mirrors that it shows to be stale.
    pub(super) fn on_served(
        &mut self,
        now: Instant,
        request: &Request<'_>,
        offer: &Offer<'_>,
    ) -> Vec<(BaseUrl, Reason)> {
        let is_index = request.wanted.kind.is_index();
        let record =
            (!request.wanted.is_immutable).then(|| self.record(request.wanted, request.target));
        let Some(record) = record.flatten() else { return Vec::new() };
        let stamp = record.on_copy(now, offer.mirror, Some(offer.stamp));
        // Only a 304 gets this far, and the client then keeps the newer index that it has.
        if is_index && record.step_back(now, offer.mirror, &stamp).is_some() {
            return Vec::new();
        }
        let mirror = record.copies[offer.mirror].mirror.clone();
        let was_partial = request.offset.is_some();
        let served = Served { stamp, mirror, since: now, used: now, was_partial };
        let is_new = record.on_served(request.began, served);
        let stale = if is_index { stale_beside(&stamp, record, now) } else { Vec::new() };
        if is_new && (request.wanted.kind == Kind::Root || self.anchors.on_changed(request.target))
        {
            self.published = Some(now);
        }
        if let Some(file) =
            sealed_file(request.target).filter(|file| self.served(now, file).is_none())
        {
            self.seals.put(file.into(), request.target.into());
            (self.seals.len() > MAX_RECORDS).then(|| self.seals.pop_lru());
        }
        match is_index {
            true => self.anchors.on_index(now, request, stamp.modified),
            false => self.on_file_served(now, request, &Offer { stamp, ..*offer }),
        }
        stale
    }

    /// When a mirror's copy of `target` was last seen.
    pub(super) fn seen(&self, target: &str, mirror: &BaseUrl) -> Option<Instant> {
        self.records.peek(target)?.seen(mirror)
    }

    /// What makes a mirror worth a second opinion on a listing from `own`: that it dated the session's
    /// first listing later, and when it was last compared.
    pub(super) fn promise_of(&self, mirror: &BaseUrl, own: &BaseUrl) -> (bool, Option<Instant>) {
        let first = self.comparisons.first().and_then(|target| self.records.peek(target));
        let date = |mirror| first?.stamp(mirror)?.modified;
        let is_later = date(mirror).zip(date(own)).is_some_and(|(other, own)| other - own > STALE);
        (is_later, self.comparisons.last_seen(mirror))
    }

    /// The length of the version of `target` that holds, and whether that was served in parts.
    pub(crate) fn version(&self, now: Instant, target: &str) -> Option<(Option<u64>, bool)> {
        let served = self.served(now, target)?.served.as_ref()?;
        Some((served.stamp.length, served.was_partial))
    }

    /// Whether the client has lately been given an index of a known kind.
    pub(super) fn has_index(&self, now: Instant) -> bool {
        self.anchors.has_index(now)
    }

    /// Whether an index that the client was given names the file, as far as can be told.
    pub(super) fn is_promised(&self, now: Instant, request: &Request<'_>) -> bool {
        let listing = || request.wanted.ecosystem.promised_by(request.path());
        match request.wanted.kind {
            Kind::Package => request.wanted.is_immutable || self.has_index(now),
            Kind::File => listing().is_some_and(|listing| self.served(now, &listing).is_some()),
            _ => false,
        }
    }

    /// Whether any of apt's suites that the client has read has this `name`. `None` if it has read none.
    pub(super) fn has_suite(&self, now: Instant, name: &str) -> Option<bool> {
        let has_name = |target: &str| {
            let facts = self.records.peek(target)?.served.as_ref()?.stamp.facts;
            let directory = target.split_once("/dists/")?.1.split('/').next();
            Some(facts.names_suite(name) || directory == Some(name))
        };
        self.anchors.roots(now).filter_map(|root| has_name(&root.target)).max()
    }

    fn on_file_served(&mut self, now: Instant, request: &Request<'_>, offer: &Offer<'_>) {
        let Offer { mirror, stamp, is_static } = offer;
        let mut is_in_publication = true;
        for anchor in self.anchors.of_mut(now, request) {
            let Some(record) = self.records.get(&anchor.target) else { continue };
            let agrees = record.agreement(Some(mirror), anchor.rigour()) == Agreement::Same
                && (record.seen(mirror) >= Some(request.began) || !anchor.is_older_than(stamp));
            anchor.on_file(now, stamp.modified.filter(|_| agrees));
            is_in_publication &= agrees;
        }
        if *is_static && is_in_publication && self.budget.spare() > 0 {
            self.anchors.offer_file(now, request.target, stamp.modified);
        }
    }

    fn judge_mirrors(&mut self, target: &str) {
        if let Some(record) = self.records.peek(target).filter(|record| record.compared.is_some()) {
            self.comparisons.judge(target, record);
        }
    }

    /// The record of `target`, if that has been served lately.
    fn served(&self, now: Instant, target: &str) -> Option<&Record> {
        let is_recent = |served: &Served| now < served.used + LIFE;
        self.records.peek(target).filter(|record| record.served.as_ref().is_some_and(is_recent))
    }

    /// The file that a checksum or signature is for, or the reverse, if that has been served first.
    fn pair(&self, now: Instant, request: &Request<'_>) -> Option<&Record> {
        let file = sealed_file(request.target);
        let seal = || match file {
            None if self.seals.is_empty() || self.served(now, request.target).is_some() => None,
            _ => self.seals.peek(file.unwrap_or(request.target)).map(|seal| &**seal),
        };
        let served = |target| self.served(now, target);
        file.and_then(served)
            .or_else(|| seal().filter(|seal| *seal != request.target).and_then(served))
    }

    fn record(&mut self, wanted: Wanted, target: &str) -> Option<&mut Record> {
        if target.len() <= MAX_TARGET_BYTES && !self.records.contains(target) {
            (self.records.len() >= MAX_RECORDS).then(|| self.records.pop_lru());
            let target = Arc::<str>::from(target);
            self.records.put(target.clone(), Record::new(target, wanted));
        }
        self.records.get_mut(target)
    }
}

/// The mirrors whose copies of an index are far behind `stamp`, or lack some of its releases.
fn stale_beside(stamp: &Stamp, record: &Record, now: Instant) -> Vec<(BaseUrl, Reason)> {
    let stale = record.copies.iter().filter_map(|(mirror, copy)| {
        let other = copy.stamp.filter(|_| now < copy.at + PAUSE)?;
        let lead = stamp.lead(&other)?;
        let is_stale = lead > STALE || lead > 0 && stamp.lists_more_than(&other);
        is_stale.then(|| (mirror.clone(), Reason::Behind(lead)))
    });
    stale.collect()
}

#[cfg(test)]
mod tests;

//! Which mirrors are asked for a file, and how many.

use std::sync::Arc;
use std::time::Duration;

use fareway_formats::address::BaseUrl;
use fareway_routing::Extent;
use rand::seq::SliceRandom;

use super::ledger::SECOND_OPINIONS;
use super::nearness::FAR;
use super::{Comparison, Mirrors, Preferences, Request};
use crate::repository::names::{path_of, sealed_file};
use crate::repository::{Kind, digest};
use crate::site::Replica;

/// How many mirrors must lack a file that nothing has promised: as a rule, when the budget is spent,
/// and while nothing is known of the list.
const ROUTINE: usize = 3;
const FRUGAL: usize = 2;
const EXPLORING: usize = 12;
/// How long the others are waited for, after a mirror that is known to work has lacked it, and after
/// one that may lack everything.
const SHORT_WAIT: Duration = Duration::from_millis(400);
const LONG_WAIT: Duration = Duration::from_secs(2);
/// A root's first comparison takes the few likeliest mirrors. The rest are taken in turn from the many
/// nearest.
const ALWAYS: usize = 3;
const IN_TURN: usize = 32;
/// How many of the latest requests are remembered with their mirrors.
const MAX_STARTED: usize = 64;

impl Mirrors<'_> {
    /// Which mirrors the request should go to, if that differs among them.
    pub(crate) fn preferences(&self, request: &Request<'_>) -> Option<Preferences> {
        let mut preferences = self.known.ledger.preferences(self.now, request);
        preferences.first = preferences.first.or_else(|| self.companion(request));
        let has_suite = |name: &str| self.known.ledger.has_suite(self.now, name);
        let carries = |replica: &Replica| {
            replica.mirror.as_ref().is_none_or(|m| m.carries(path_of(request.target), has_suite))
        };
        if self.known.has_limits && self.router.items().any(|replica| carries(replica)) {
            let lacking = self.router.items().filter(|replica| !carries(replica));
            let lacking = lacking.map(|replica| replica.url.clone()).collect();
            let bound = std::mem::replace(&mut preferences.barred, lacking);
            // The snapshot's mirror may be one of them, and then some other has to do.
            if preferences.first.take_if(|first| preferences.barred.contains(first)).is_none() {
                preferences.barred.extend(bound);
            }
        }
        let Preferences { first, ranks, barred, .. } = &preferences;
        (first.is_some() || !ranks.is_empty() || !barred.is_empty()).then_some(preferences)
    }

    /// Whether the site has shown itself to be a repository, whose every path is a file.
    pub(crate) fn is_repository(&self) -> bool {
        self.known.ledger.has_index(self.now)
    }

    /// Whether any mirror has answered rightly.
    pub(crate) fn has_served(&self) -> bool {
        self.known.has_served
    }

    /// How far to search, if the `first` mirror lacks the file.
    pub(crate) fn extent(&self, request: &Request<'_>, first: &BaseUrl) -> Extent {
        let (known, budget) = (&*self.known, &self.known.ledger.budget);
        // The client may have an index that the agent has not seen.
        let may_be_promised = request.wanted.kind == Kind::Package && !known.has_lacked_package;
        if may_be_promised || known.ledger.is_promised(self.now, request) {
            return Extent::Everywhere;
        }
        if !known.has_served && !known.has_lacked {
            return Extent::Some { mirrors: EXPLORING, wait: LONG_WAIT };
        }
        let is_late = |url: &BaseUrl| known.standing(url, |standing| standing.is_late(self.now));
        let others = self.router.live().filter(|other| other.url != *first && !is_late(&other.url));
        let prompt = others.take(if budget.spare() > 0 { ROUTINE } else { FRUGAL } - 1).count();
        let wait = match known.standing(first, |standing| standing.has_served) || !known.has_served
        {
            false => LONG_WAIT,
            true if prompt == 0 => Duration::ZERO,
            true => SHORT_WAIT,
        };
        Extent::Some { mirrors: 1 + prompt.max(1), wait }
    }

    /// Takes a search of this many further mirrors that has found no such file.
    pub(crate) fn on_futile_search(&mut self, kind: Kind, further: usize) {
        self.known.has_lacked = true;
        self.known.has_lacked_package |= kind == Kind::Package;
        self.known.ledger.budget.charge(further, 0);
    }

    /// Up to `count` live mirrors to check an answer against, the likeliest to be drawn first.
    pub(crate) fn witnesses(&self, count: usize, or_reserves: bool) -> Vec<Arc<Replica>> {
        let mut all = self.router.statuses(self.now);
        all.retain(|(replica, status)| status.ejected.is_none() && !self.is_broken(&replica.url));
        let groups = self.known.nearness.groups(|_| true);
        let rank = |replica: &Replica| {
            let (url, group) = (&replica.url, *groups.get(&replica.url).unwrap_or(&FAR));
            (replica.priority(), self.is_aside(url), self.is_late(url), group)
        };
        all.sort_by(|(a, of_a), (b, of_b)| {
            rank(a).cmp(&rank(b)).then(of_b.probability.total_cmp(&of_a.probability))
        });
        let in_use = all.iter().find(|(replica, _)| !self.is_aside(&replica.url));
        let last =
            in_use.filter(|_| !or_reserves).map_or(u16::MAX, |(replica, _)| replica.priority());
        let all = all.into_iter().map(|(replica, _)| replica);
        all.filter(|replica| replica.priority() <= last).take(count).collect()
    }

    /// The mirrors whose copies of an index are compared with that of `own`, and whether each is
    /// waited for.
    pub(crate) fn compared_with(
        &self,
        request: &Request<'_>,
        own: &BaseUrl,
        comparison: Comparison,
    ) -> Vec<(Arc<Replica>, bool)> {
        let (ledger, mut chosen) = (&self.known.ledger, self.witnesses(IN_TURN, false));
        chosen.retain(|mirror| mirror.url != *own);
        let is_root = request.wanted.kind == Kind::Root;
        let is_opinion = !is_root && !comparison.is_first && chosen.len() > SECOND_OPINIONS;
        let nearest = match (is_root, comparison.is_first) {
            (true, true) => ALWAYS,
            (true, false) => 0,
            (false, true) => comparison.others,
            (false, false) => comparison.others - 1,
        };
        let promise = |mirror: &Replica| match is_root {
            true => (false, ledger.seen(request.target, &mirror.url)),
            false => ledger.promise_of(&mirror.url, own),
        };
        if let Some(rest) = chosen.get_mut(nearest..) {
            rest.shuffle(&mut rand::rng());
            rest.sort_by_cached_key(|mirror| (!promise(mirror).0, promise(mirror).1));
        }
        // One that is merely taken in turn may be far, and its answer serves the requests to come.
        let awaited = |(place, mirror): (usize, Arc<Replica>)| {
            let is_awaited = !is_opinion || place < nearest || promise(&mirror).0;
            let is_awaited = is_awaited && !self.is_late(&mirror.url);
            (mirror, is_awaited)
        };
        chosen.into_iter().take(comparison.others).enumerate().map(awaited).collect()
    }

    /// Takes note of where a request has gone, for those that must go with it and come before its answer.
    pub(crate) fn on_start(&mut self, request: &Request<'_>, mirror: &Arc<Replica>) {
        self.known.started.truncate(MAX_STARTED - 1);
        self.known.started.push_front((Part::of(request), mirror.clone(), self.now));
    }

    /// The mirror that has just been asked for another part of the same file, or for its pair.
    fn companion(&self, request: &Request<'_>) -> Option<BaseUrl> {
        let own = Part::of(request);
        let goes_with = |other: &Part| {
            other.file == own.file
                && (other.is_seal != own.is_seal || own.is_range && other.is_range)
        };
        let (_, mirror, at) = self.known.started.iter().find(|(other, ..)| goes_with(other))?;
        (self.now < *at + LONG_WAIT && !self.is_late(&mirror.url)).then(|| mirror.url.clone())
    }
}

/// What a request is for, of a file with its checksums and signatures.
pub(super) struct Part {
    /// A digest of the file's target.
    file: u64,
    is_seal: bool,
    is_range: bool,
}

impl Part {
    fn of(request: &Request<'_>) -> Self {
        let file = sealed_file(request.target);
        Self {
            file: digest(file.unwrap_or(request.target)),
            is_seal: file.is_some(),
            is_range: request.offset.is_some(),
        }
    }
}

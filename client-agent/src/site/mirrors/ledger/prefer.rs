//! Which mirrors a request should go to, by what is known beforehand.

use std::collections::{HashMap, HashSet};
use std::time::Instant;

use fareway_formats::address::BaseUrl;
use smallvec::SmallVec;

use super::record::{Agreement, Record, Rigour};
use super::{LIFE, Ledger, Request};
use crate::repository::Kind;

/// Which mirrors one request goes to, beyond what the router says.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Preferences {
    /// The one to ask first, unless it is lost.
    pub(crate) first: Option<BaseUrl>,
    /// A mirror is asked only when none of a lower rank is left. Those not named have `usual_rank`.
    pub(crate) ranks: HashMap<BaseUrl, u32>,
    pub(crate) usual_rank: u32,
    /// Those never to ask.
    pub(crate) barred: HashSet<BaseUrl>,
}

impl Preferences {
    pub(crate) fn rank(&self, mirror: &BaseUrl) -> u32 {
        self.ranks.get(mirror).copied().unwrap_or(self.usual_rank)
    }
}

/// The records that a request's mirror should agree with.
pub(super) struct References<'a> {
    anchors: SmallVec<[(&'a Record, Rigour); 4]>,
    /// That of its own URL.
    own: Option<&'a Record>,
}

impl References<'_> {
    /// 0 for a mirror of the session's publication. `None` stands for one that nothing is known of.
    pub(super) fn distance(&self, mirror: Option<&BaseUrl>) -> u32 {
        let distance =
            |(record, rigour): &(&Record, Rigour)| match record.agreement(mirror, *rigour) {
                Agreement::Same => 0,
                // With no index to compare, mirrors are found out as the router comes to them.
                Agreement::Unknown if *rigour == Rigour::Lenient => 0,
                // Lacking a few files is less than having another version of one.
                Agreement::Missing if *rigour == Rigour::Lenient => 1,
                Agreement::Unknown | Agreement::Newer => 4,
                Agreement::Older | Agreement::Missing => 6,
            };
        // The publication counts for more, since an earlier version may have been a last resort.
        let own = self.own.map_or(0, |own| distance(&(own, Rigour::Lenient)) / 2);
        own + self.anchors.iter().map(distance).sum::<u32>()
    }
}

impl Ledger {
    pub(in crate::site::mirrors) fn preferences(
        &self,
        now: Instant,
        request: &Request<'_>,
    ) -> Preferences {
        let references = self.references(now, request);
        let index = self.records.peek(request.target).filter(|_| request.wanted.kind.is_index());
        let index = index.filter(|record| record.compared.is_some_and(|at| now < at + LIFE));
        let rank = |mirror: Option<&BaseUrl>| {
            let distance = match (index, index.zip(mirror).and_then(|(index, m)| index.stamp(m))) {
                (Some(index), Some(stamp)) => 2 * u32::from(index.lag(stamp, |_| true).is_some()),
                (Some(_), None) => 1,
                (None, _) => references.distance(mirror),
            };
            // After one mirror has been found out, the next should be a sure one.
            let is_unknown = |(record, rigour): &(&Record, _)| {
                record.agreement(mirror, *rigour) == Agreement::Unknown
            };
            let is_gamble =
                request.passed_over > 0 && references.anchors.first().is_some_and(is_unknown);
            8 * (distance + 3 * u32::from(is_gamble)) + self.comparisons.rank(mirror)
        };
        let mut preferences = Preferences { usual_rank: rank(None), ..Preferences::default() };
        let records =
            references.anchors.iter().map(|(record, _)| *record).chain(references.own).chain(index);
        for mirror in
            records.flat_map(|record| record.copies.keys()).chain(self.comparisons.mirrors())
        {
            if !preferences.ranks.contains_key(mirror)
                && rank(Some(mirror)) != preferences.usual_rank
            {
                preferences.ranks.insert(mirror.clone(), rank(Some(mirror)));
            }
        }
        let source = |record: &Record| Some(BaseUrl::clone(&record.served.as_ref()?.mirror));
        if let Some(record) = self.binding(now, request) {
            preferences.first = source(record);
            let is_other = |mirror: &&BaseUrl| {
                let lead = || record.stamp(mirror)?.lead(&record.served.as_ref()?.stamp);
                !record.is_source(mirror)
                    && record.seen(mirror).is_some_and(|at| now < at + LIFE)
                    && lead().is_some_and(|lead| lead != 0)
                    && request.offset.is_none()
            };
            preferences.barred = record.copies.keys().filter(is_other).cloned().collect();
        } else if request.wanted.kind == Kind::Listing {
            // Its validators are of use to the client only at the same mirror.
            let best = preferences.ranks.values().fold(preferences.usual_rank, |a, b| a.min(*b));
            let earlier = self.served(now, request.target).and_then(source);
            preferences.first = earlier.filter(|mirror| preferences.rank(mirror) == best);
        }
        preferences
    }

    /// The record that the answer must agree with, or not be served at all: that of the file of which
    /// it is a part, of its pair, or of its snapshot's root.
    pub(super) fn binding(&self, now: Instant, request: &Request<'_>) -> Option<&Record> {
        let root = || {
            let anchors = self.anchors.of(now, request);
            self.records.peek(&anchors.first().filter(|anchor| anchor.is_root())?.target)
        };
        self.whole_of(now, request)
            .or_else(|| self.pair(now, request))
            .or_else(|| (request.wanted.kind == Kind::Member).then(root).flatten())
    }

    /// The record of the file of which the request asks for more. One that is too short is not that.
    pub(super) fn whole_of(&self, now: Instant, request: &Request<'_>) -> Option<&Record> {
        let offset =
            request.offset.filter(|offset| *offset > 0 || !request.wanted.kind.is_index())?;
        let record = self.served(now, request.target)?;
        record.served.as_ref()?.stamp.length.is_none_or(|length| offset <= length).then_some(record)
    }

    /// The request's anchors, and its own earlier version.
    pub(super) fn references(&self, now: Instant, request: &Request<'_>) -> References<'_> {
        if request.wanted.kind.is_index() {
            return References { anchors: SmallVec::new(), own: None };
        }
        let anchors = self.anchors.of(now, request).into_iter();
        let anchors = anchors.filter_map(|a| Some((self.records.peek(&a.target)?, a.rigour())));
        let own = self.records.peek(request.target).filter(|record| {
            let since = record.served.as_ref().map(|served| served.since);
            since >= self.published && since.is_some_and(|since| now < since + LIFE)
        });
        References { anchors: anchors.collect(), own }
    }
}

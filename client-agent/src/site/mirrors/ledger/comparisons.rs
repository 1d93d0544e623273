//! When the mirrors' copies of an index are compared, and which mirrors that has shown to lag.
//!
//! Mirrors are judged, and not every index. A session's first listing is compared at all the near
//! mirrors, and later ones get a second opinion while the budget lasts.

use std::time::{Duration, Instant};

use fareway_formats::address::BaseUrl;
use foldhash::HashMap;
use smallvec::SmallVec;

use super::budget::Budget;
use super::record::Record;
use super::{LIFE, Request};
use crate::repository::{Kind, digest};

/// How many other mirrors are asked: at most, and for a second opinion.
const MAX_OTHERS: usize = 11;
pub(crate) const SECOND_OPINIONS: usize = 2;
/// A root that was compared this recently is compared again only with what the budget can spare.
const RECENT: Duration = Duration::from_secs(60);
/// A second opinion keeps the client waiting, so there are 16 at once, and as many a minute.
const OPINION_PERIOD: Duration = Duration::from_millis(3750);
const OPINION_BURST: Duration = Duration::from_secs(60);
/// How long other requests wait for a comparison.
const MAX_WAIT: Duration = Duration::from_secs(5);
/// The most indexes by which one mirror is remembered to lag.
const MAX_LAGS: usize = 6;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Comparison {
    /// How many other mirrors to ask.
    pub(crate) others: usize,
    /// Whether the session depends on it. It then asks the nearest mirrors, and may borrow bytes.
    pub(crate) is_first: bool,
}

#[derive(Default)]
pub(super) struct Comparisons {
    /// The mirrors that have been compared.
    lags: HashMap<BaseUrl, Lags>,
    /// When those were last cleared.
    since: Option<Instant>,
    /// The first listing of the session, once its comparison has begun.
    first: Option<String>,
    next_opinion: Option<Instant>,
}

#[derive(Default)]
struct Lags {
    /// Digests of the indexes by which it lags.
    indexes: SmallVec<[u64; MAX_LAGS]>,
    seen: Option<Instant>,
    /// Whether an index that it was not asked for has since shown some mirrors to lag.
    is_in_doubt: bool,
}

impl Comparisons {
    /// Forgets its findings if they are old, or a session `is_new`.
    pub(super) fn on_request(&mut self, now: Instant, is_new: bool) {
        if is_new || self.since.is_some_and(|since| now >= since + LIFE) {
            *self = Self::default();
        }
    }

    pub(super) fn first(&self) -> Option<&str> {
        self.first.as_deref()
    }

    pub(super) fn on_abandoned(&mut self, target: &str) {
        self.first.take_if(|first| first == target);
    }

    /// The comparison that is due, which then counts as begun.
    pub(super) fn take(
        &mut self,
        now: Instant,
        request: &Request<'_>,
        record: &mut Record,
        budget: &Budget,
    ) -> Option<Comparison> {
        let next_opinion = self.next_opinion.map_or(now, |at| at.max(now));
        let (others, is_first) = match request.wanted.kind {
            _ if record.compared >= Some(request.began) => return None,
            Kind::Root if record.compared.is_some_and(|at| now < at + RECENT) => {
                (budget.spare(), false)
            }
            Kind::Root => (budget.with_credit().max(SECOND_OPINIONS), true),
            _ if self.first.is_none() => {
                self.first = Some(request.target.into());
                (MAX_OTHERS, true)
            }
            _ if budget.spare() == 0 || next_opinion >= now + OPINION_BURST => return None,
            _ => {
                self.next_opinion = Some(next_opinion + OPINION_PERIOD);
                (budget.spare().min(SECOND_OPINIONS), false)
            }
        };
        (others > 0).then(|| {
            self.since.get_or_insert(now);
            record.comparing_until = Some(now + MAX_WAIT);
            Comparison { others: others.min(MAX_OTHERS), is_first }
        })
    }

    /// Judges the mirrors by their copies of the index at `target`.
    pub(super) fn judge(&mut self, target: &str, record: &Record) {
        let (index, since) = (digest(target), self.since);
        let is_current = |mirror: &BaseUrl| since.is_some() && record.seen(mirror) >= since;
        let mut do_differ = false;
        for (mirror, copy) in record.copies.iter().filter(|(mirror, _)| is_current(mirror)) {
            let Lags { indexes, seen, .. } = self.lags.entry(mirror.clone()).or_default();
            *seen = Some(copy.at).max(*seen);
            indexes.retain(|other| *other != index);
            let lags = copy.stamp.map(|stamp| record.lag(&stamp, is_current).is_some());
            do_differ |= lags == Some(true);
            if lags != Some(false) && indexes.len() < MAX_LAGS {
                indexes.push(index);
            }
        }
        // Agreeing on what has not changed says little.
        for (mirror, lags) in self.lags.iter_mut().filter(|_| do_differ) {
            lags.is_in_doubt = !is_current(mirror);
        }
    }

    pub(super) fn last_seen(&self, mirror: &BaseUrl) -> Option<Instant> {
        self.lags.get(mirror)?.seen
    }

    pub(super) fn mirrors(&self) -> impl Iterator<Item = &BaseUrl> {
        self.lags.keys()
    }

    /// 0 for a mirror that has never lagged, 1 for one that may, and more for each
    /// index by which it lags. It is under 8.
    pub(super) fn rank(&self, mirror: Option<&BaseUrl>) -> u32 {
        match mirror.and_then(|mirror| self.lags.get(mirror)) {
            None => u32::from(!self.lags.is_empty()),
            Some(lags) if lags.indexes.is_empty() => lags.is_in_doubt.into(),
            Some(lags) => 1 + lags.indexes.len() as u32,
        }
    }
}

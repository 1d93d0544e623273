//! What is known of one URL: the version that was served, and each mirror's copy.

use std::sync::Arc;
use std::time::{Duration, Instant};

use fareway_formats::address::BaseUrl;
use foldhash::HashMap;

use super::LIFE;
use crate::repository::{Kind, Stamp, Wanted};

/// The most mirrors whose copies are remembered.
const MAX_COPIES: usize = 64;
/// An index that is older by more seconds than one that was served is refused, even if there is no
/// other, until the newer has been out of reach for the second time.
const STEP_BACK: i64 = 3600;
pub(super) const STEP_BACK_LIFE: Duration = Duration::from_secs(3600);

pub(super) struct Record {
    pub(super) target: Arc<str>,
    pub(super) wanted: Wanted,
    pub(super) served: Option<Served>,
    /// For an index: the newest copy that was served, and when it last was.
    newest: Option<Box<(Stamp, Instant)>>,
    pub(super) copies: HashMap<BaseUrl, Sighting>,
    /// When its copies were last compared, and until when a comparison that runs is waited for.
    pub(super) compared: Option<Instant>,
    pub(super) comparing_until: Option<Instant>,
}

pub(super) struct Served {
    pub(super) stamp: Stamp,
    pub(super) mirror: Arc<BaseUrl>,
    /// When this version was first served, and when last.
    pub(super) since: Instant,
    pub(super) used: Instant,
    pub(super) was_partial: bool,
}

pub(super) struct Sighting {
    /// Shared with [`Served`], so that no request need copy a URL.
    pub(super) mirror: Arc<BaseUrl>,
    /// `None` if the mirror gave no copy.
    pub(super) stamp: Option<Stamp>,
    pub(super) at: Instant,
}

/// How a mirror's copy stands to the version that was served.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Agreement {
    Same,
    Unknown,
    Newer,
    /// Also a copy of no known age.
    Older,
    Missing,
}

/// What it takes for two copies to count as different.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Rigour {
    /// Any sign of it. This is for a file that others are known to depend on.
    Strict,
    /// Proof that they are from different publications.
    Lenient,
}

impl Record {
    pub(super) fn new(target: Arc<str>, wanted: Wanted) -> Self {
        let (served, newest, copies, compared, comparing_until) = Default::default();
        Self { target, wanted, served, newest, copies, compared, comparing_until }
    }

    /// Returns all that is known of the copy.
    pub(super) fn on_copy(
        &mut self,
        now: Instant,
        mirror: &BaseUrl,
        stamp: Option<Stamp>,
    ) -> Stamp {
        if let Some(earlier) = self.copies.get_mut(mirror) {
            let stamp = stamp.map(|stamp| earlier.stamp.map_or(stamp, |earlier| stamp.or(earlier)));
            (earlier.stamp, earlier.at) = (stamp, now);
            return stamp.unwrap_or_default();
        }
        if self.copies.len() >= MAX_COPIES {
            let oldest = self.copies.values().map(|copy| copy.at).min();
            self.copies.retain(|_, copy| Some(copy.at) > oldest);
        }
        self.copies
            .insert(mirror.clone(), Sighting { mirror: mirror.clone().into(), stamp, at: now });
        stamp.unwrap_or_default()
    }

    pub(super) fn seen(&self, mirror: &BaseUrl) -> Option<Instant> {
        Some(self.copies.get(mirror)?.at)
    }

    pub(super) fn stamp(&self, mirror: &BaseUrl) -> Option<&Stamp> {
        self.copies.get(mirror)?.stamp.as_ref()
    }

    pub(super) fn is_source(&self, mirror: &BaseUrl) -> bool {
        self.served.as_ref().is_some_and(|served| *served.mirror == *mirror)
    }

    pub(super) fn agreement(&self, mirror: Option<&BaseUrl>, rigour: Rigour) -> Agreement {
        let copy = mirror.and_then(|mirror| self.copies.get(mirror));
        let Some((served, copy)) = self.served.as_ref().zip(copy) else {
            return Agreement::Unknown;
        };
        match &copy.stamp {
            Some(stamp) if agree(stamp, &served.stamp, rigour) => Agreement::Same,
            Some(stamp) if stamp.lead(&served.stamp) > Some(0) => Agreement::Newer,
            Some(_) => Agreement::Older,
            None => Agreement::Missing,
        }
    }

    /// By how many seconds the newest copy among `mirrors` is ahead of `stamp`, if any is.
    pub(super) fn lag(&self, stamp: &Stamp, mirrors: impl Fn(&BaseUrl) -> bool) -> Option<i64> {
        let others = self.copies.iter().filter(|(mirror, _)| mirrors(mirror));
        others.filter_map(|(_, other)| other.stamp?.lead(stamp)).max().filter(|lead| *lead > 0)
    }

    /// By how many seconds a `mirror`'s index is older than the newest that was served, if that is too
    /// many. The mirror that served last may go back, as when an image's tag is rolled back. And dates
    /// alone do not overrule a copy whose content has been read.
    pub(super) fn step_back(&self, now: Instant, mirror: &BaseUrl, stamp: &Stamp) -> Option<i64> {
        let (newest, _) = self.newest.as_deref().filter(|(_, at)| now < *at + STEP_BACK_LIFE)?;
        let is_fair = newest.facts.are_known() || !stamp.facts.are_known();
        newest
            .lead(stamp)
            .filter(|seconds| *seconds > STEP_BACK && is_fair && !self.is_source(mirror))
    }

    /// Takes the answer to a request that `began` then. Returns whether it is a new version.
    pub(super) fn on_served(&mut self, began: Instant, new: Served) -> bool {
        let rigour = if self.wanted.kind == Kind::Root { Rigour::Strict } else { Rigour::Lenient };
        let earlier = self.served.as_ref().filter(|old| agree(&old.stamp, &new.stamp, rigour));
        let is_new = earlier.is_none();
        let since = earlier.map(|old| old.since).filter(|since| began < *since + LIFE);
        if since.is_none() && self.served.is_some() {
            // The others may have moved on too, since they were seen.
            let is_newer =
                |copy: &Sighting| copy.stamp.is_some_and(|s| s.lead(&new.stamp) >= Some(0));
            self.copies
                .retain(|_, copy| copy.at >= began || began < copy.at + LIFE && is_newer(copy));
        }
        let is_behind = |(newest, at): &(Stamp, Instant)| {
            let lead = newest.lead(&new.stamp).filter(|_| new.used < *at + STEP_BACK_LIFE);
            lead.is_some_and(|seconds| (1..=STEP_BACK).contains(&seconds))
        };
        if self.wanted.kind.is_index() && !self.newest.as_deref().is_some_and(is_behind) {
            self.newest = Some(Box::new((new.stamp, new.used)));
        }
        self.served = Some(Served { since: since.unwrap_or(new.since), ..new });
        is_new
    }
}

fn agree(own: &Stamp, other: &Stamp, rigour: Rigour) -> bool {
    match rigour {
        Rigour::Lenient => !own.is_other_version(other),
        Rigour::Strict => {
            own.likeness(other).unwrap_or_else(|| own.lead(other).is_none_or(|l| l == 0))
        }
    }
}

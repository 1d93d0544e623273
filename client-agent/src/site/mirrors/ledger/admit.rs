//! Whether a mirror's answer may be served, or what must be found out first.

use std::sync::Arc;
use std::time::Instant;

use fareway_formats::address::BaseUrl;

use super::record::{Agreement, Record, Rigour, Served};
use super::{Comparison, Ledger, Offer, Reason, Request};
use crate::repository::{Kind, Stamp, Wanted};

pub(crate) enum Step {
    Serve,
    Refuse(Reason),
    /// Compare the other mirrors' copies of this index, and ask again.
    Compare(Comparison),
    /// Wait for another request's comparison, until this time at the latest.
    Wait(Instant),
    /// Look at this mirror's copies of other files.
    Look(Vec<Reference>),
}

/// A file that the client has been given.
pub(crate) struct Reference {
    pub(crate) target: Arc<str>,
    pub(crate) wanted: Wanted,
    pub(crate) served: Stamp,
    pub(crate) source: Arc<BaseUrl>,
}

/// Lists the mirrors whose answer the request could still get.
pub(crate) type Others<'a> = &'a dyn Fn() -> Vec<BaseUrl>;

impl Ledger {
    pub(in crate::site::mirrors) fn admit(
        &mut self,
        now: Instant,
        request: &Request<'_>,
        offer: &Offer<'_>,
        others: Others<'_>,
    ) -> Step {
        let record =
            (!request.wanted.is_immutable).then(|| self.record(request.wanted, request.target));
        let Some(record) = record.flatten() else { return Step::Serve };
        let offer = Offer { stamp: record.on_copy(now, offer.mirror, Some(offer.stamp)), ..*offer };
        if let Some(whole) = self.whole_of(now, request) {
            // Equal lengths and dates are not proof, and so do only once the first part's mirror
            // has failed.
            let is_source_left = || others().iter().any(|other| whole.is_source(other));
            let fits = |served: &Stamp| {
                served.fits(&offer.stamp) && (served.has_tag_of(&offer.stamp) || !is_source_left())
            };
            let fits = whole.is_source(offer.mirror)
                || whole.served.as_ref().is_some_and(|own| fits(&own.stamp));
            return match request.offset {
                _ if fits => Step::Serve,
                // With its mirror gone, a download may begin again.
                Some(0) => Step::Refuse(Reason::OtherPublication),
                _ => MISMATCH,
            };
        }
        let step = match self.binding(now, request) {
            Some(record) => match admit_bound(request, record, offer.mirror) {
                // The root's own mirror may have moved on, while another still has the snapshot.
                None if request.wanted.kind == Kind::Member => {
                    self.admit_file(now, request, &offer, others)
                }
                step => step,
            },
            None if request.wanted.kind.is_index() => {
                self.admit_index(now, request, &offer, others)
            }
            None => self.admit_file(now, request, &offer, others),
        };
        step.unwrap_or(Step::Serve)
    }

    fn admit_index(
        &mut self,
        now: Instant,
        request: &Request<'_>,
        offer: &Offer<'_>,
        others: Others<'_>,
    ) -> Option<Step> {
        let first = self.comparisons.first().filter(|_| request.wanted.kind == Kind::Listing);
        let running = first.into_iter().chain([request.target]);
        let until = running.filter_map(|target| self.records.peek(target)?.comparing_until).max();
        if let Some(until) = until.filter(|until| now < *until) {
            return Some(Step::Wait(until));
        }
        let record = self.records.peek_mut(request.target)?;
        let others = others();
        let rank = |mirror: &BaseUrl| self.comparisons.rank(Some(mirror));
        let is_outside_group = request.wanted.kind == Kind::Listing
            && record.compared.is_none()
            && rank(offer.mirror) > 1
            && others.iter().any(|other| rank(other) == 0);
        if is_outside_group {
            return Some(Step::Refuse(Reason::Behind(1)));
        }
        if let Some(comparison) = self.comparisons.take(now, request, record, &self.budget) {
            return Some(Step::Compare(comparison));
        }
        let behind =
            || record.lag(&offer.stamp, |mirror| others.contains(mirror)).map(Reason::Behind);
        record
            .step_back(now, offer.mirror, &offer.stamp)
            .map(Reason::Outdated)
            .or_else(behind)
            .map(Step::Refuse)
    }

    fn admit_file(
        &self,
        now: Instant,
        request: &Request<'_>,
        offer: &Offer<'_>,
        others: Others<'_>,
    ) -> Option<Step> {
        let mut doubtful = Vec::new();
        for anchor in self.anchors.of(now, request) {
            let Some(record) = self.records.peek(&anchor.target) else { continue };
            let agreement = |mirror: &BaseUrl| record.agreement(Some(mirror), anchor.rigour());
            let is_in_doubt = match agreement(offer.mirror) {
                Agreement::Unknown => anchor.is_root() || offer.is_static,
                Agreement::Same => {
                    anchor.is_older_than(&offer.stamp)
                        && offer.is_static
                        && record.seen(offer.mirror) < Some(request.began)
                        && self.budget.with_credit() > 0
                }
                Agreement::Newer | Agreement::Older | Agreement::Missing => false,
            };
            // It is no use knowing unless some other mirror might do better.
            let may_agree =
                |other: &BaseUrl| matches!(agreement(other), Agreement::Same | Agreement::Unknown);
            if is_in_doubt && others().iter().any(may_agree) {
                doubtful.extend(Reference::of(record));
            }
        }
        if !doubtful.is_empty() {
            return Some(Step::Look(doubtful));
        }
        let references = self.references(now, request);
        let own = references.distance(Some(offer.mirror));
        let is_nearer = |other: &BaseUrl| references.distance(Some(other)) < own;
        (own > 0 && others().iter().any(is_nearer))
            .then_some(Step::Refuse(Reason::OtherPublication))
    }
}

const MISMATCH: Step = Step::Refuse(Reason::Mismatch);

/// For an answer that is of no use unless its `mirror` agrees on `record`.
fn admit_bound(request: &Request<'_>, record: &Record, mirror: &BaseUrl) -> Option<Step> {
    match record.agreement(Some(mirror), Rigour::Strict) {
        _ if record.is_source(mirror) => None,
        // It may have synced since it was last seen.
        _ if record.seen(mirror) < Some(request.began) => {
            Some(Step::Look(vec![Reference::of(record)?]))
        }
        Agreement::Same => None,
        _ => Some(MISMATCH),
    }
}

impl Reference {
    fn of(record: &Record) -> Option<Self> {
        let Served { stamp, mirror, .. } = record.served.as_ref()?;
        Some(Self {
            target: record.target.clone(),
            wanted: record.wanted,
            served: *stamp,
            source: mirror.clone(),
        })
    }
}

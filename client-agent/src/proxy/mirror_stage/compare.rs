//! Looks at other mirrors' copies of an index, beside the answer in hand, and tells the ledger.
//!
//! An index that must be read whole is fetched only if it is small, or its head leaves its age open.

use std::sync::Arc;
use std::time::{Duration, Instant};

use fareway_proxy::Fault;
use futures_util::future::join_all;
use http::StatusCode;
use parking_lot::Mutex;
use tokio::sync::{OnceCell, oneshot};
use tokio::time::{timeout, timeout_at};

use super::answer::Answer;
use super::git;
use super::inquiry::{Depth, Inquiry, Sample};
use super::verify::MAX_HELD_BYTES;
use crate::proxy::fetch::SiteRequest;
use crate::repository::ecosystems::{self, Index};
use crate::repository::names::{file_name, path_of};
use crate::repository::{Stamp, Wanted, looks_like_html, unpacked};
use crate::site::{Comparison, Reason, Replica, Request, Site};

/// The request waits for the other mirrors to begin their answers up to this many times as long as for
/// its own, within these bounds. Later answers count for the next request.
const WAIT_TIMES: u32 = 3;
const MIN_WAIT: Duration = Duration::from_millis(400);
pub(super) const MAX_WAIT: Duration = Duration::from_millis(1500);
/// How long a mirror has for all that it is asked.
const ANSWER_TIME: Duration = Duration::from_secs(4);
/// A first comparison fetches all the copies at once if together they have no more bytes than this.
/// Otherwise it fetches this many at most.
const CHEAP_BYTES: u64 = 64 * 1024;
const MAX_READS: usize = 3;
/// How many files may lie between an index and its date.
const MAX_DATING_STEPS: usize = 2;

/// A comparison that other requests may be waiting for. It ends when this is dropped.
pub(super) struct Running<'a> {
    site: &'a Site,
    target: &'a str,
    is_done: bool,
}

/// What the looks at the other mirrors share.
struct Shared {
    inquiry: Inquiry,
    wanted: Wanted,
    target: String,
    is_first: bool,
    /// Whether every mirror in use is asked, so that their times can be compared too.
    is_survey: bool,
    /// The mirror that has answered the user, and its copy.
    source: Arc<Replica>,
    own: Sample,
    stamp: Stamp,
    /// Whether its date has been looked for in other files.
    dating: OnceCell<()>,
    depth: Depth,
    /// The heads of the copies that have been fetched after them, with the source's first.
    read: Mutex<Vec<Stamp>>,
}

/// How long the other mirrors are waited for, when one has taken this `time`.
pub(super) fn wait_after(time: Duration) -> Duration {
    (time * WAIT_TIMES).clamp(MIN_WAIT, MAX_WAIT)
}

impl Drop for Running<'_> {
    fn drop(&mut self) {
        self.site.mirrors(|mirrors| {
            match self.is_done {
                true => mirrors.ledger().on_compared(Instant::now(), self.target),
                false => mirrors.ledger().on_abandoned(self.target),
            }
            mirrors.compared().notify_waiters();
        });
    }
}

impl<'a> Running<'a> {
    pub(super) fn new(site: &'a Site, target: &'a str) -> Self {
        Self { site, target, is_done: false }
    }

    pub(super) fn finish(mut self) {
        self.is_done = true;
    }

    pub(super) async fn compare(
        &self,
        inquiry: Inquiry,
        request: &SiteRequest,
        asked: &Request<'_>,
        answer: &Answer,
        comparison: Comparison,
    ) -> Option<()> {
        let source = answer.fetched.attempt.replica.clone();
        let time = answer.fetched.attempt.started.elapsed();
        // A registry's first answer takes three requests: its refusal, the token, and the index.
        let requests = if request.needs.token_scope.is_some() { 3 } else { 1 };
        let wait = (requests * wait_after(time)).min(MAX_WAIT);
        let others =
            self.site.mirrors(|mirrors| mirrors.compared_with(asked, &source.url, comparison));
        others.first()?;
        let is_survey = comparison.is_first && others.len() < comparison.others;
        if is_survey {
            let time = answer.fetched.waited.unwrap_or(time);
            self.site.mirrors(|mirrors| mirrors.on_timed(&source.url, time));
        }
        let own = own_copy(&inquiry, request, asked, answer, comparison.is_first);
        let own = timeout(ANSWER_TIME, own).await.ok()??;
        let stamp = own.stamp(asked.wanted, asked.target).await;
        let bytes = (own.body.len() * others.len()) as u64;
        let is_cheap = comparison.is_first && bytes <= CHEAP_BYTES
            || self.site.mirrors(|mirrors| mirrors.ledger().budget.has_bytes(bytes));
        let depth = match asked.wanted.ecosystem.reads_whole() && stamp.is_whole() {
            true if is_cheap => Depth::Whole(MAX_HELD_BYTES),
            true => Depth::Head,
            false => Depth::Start,
        };
        let shared = Arc::new(Shared {
            inquiry,
            wanted: asked.wanted,
            target: asked.target.into(),
            is_first: comparison.is_first,
            is_survey,
            source,
            own,
            stamp,
            dating: OnceCell::new(),
            depth,
            read: Mutex::new(vec![stamp]),
        });
        shared.note(&shared.source, Some(stamp));
        let copies = join_all(
            others
                .into_iter()
                .map(|(mirror, is_awaited)| shared.clone().wait_for(mirror, wait, is_awaited)),
        )
        .await;
        let own = (shared.source.clone(), shared.own.body.clone(), stamp);
        let copies = Vec::from_iter(copies.into_iter().flatten().chain([own]));
        let counted =
            timeout(MAX_WAIT, git::count_commits(&shared.inquiry, asked.target, &copies)).await;
        counted.ok()?.into_iter().for_each(|(mirror, stamp)| shared.note(&mirror, Some(stamp)));
        Some(())
    }
}

/// The copy of the mirror that has answered: from that answer, if it shows enough.
async fn own_copy(
    inquiry: &Inquiry,
    request: &SiteRequest,
    asked: &Request<'_>,
    answer: &Answer,
    is_first: bool,
) -> Option<Sample> {
    let reads_whole = asked.wanted.ecosystem.reads_whole();
    let (mirror, scope) = (&answer.fetched.attempt.replica, answer.fetched.scope);
    let (head, body, has_ended) = answer.content(request);
    let place = inquiry.place(mirror, asked.target);
    let sample = Sample { head: head.clone(), body: body.clone(), has_ended, place, scope };
    let stamp = sample.stamp(asked.wanted, asked.target).await;
    let is_enough = stamp.is_whole() || stamp.has_start() && (!reads_whole || answer.end.is_none());
    if is_enough && ecosystems::git::negotiation_target(asked.target).is_none() {
        return Some(sample);
    }
    let look = async |depth| {
        inquiry
            .look(mirror, asked.target, depth)
            .await
            .ok()
            .filter(|own| own.head.status.is_success())
    };
    let start = look(Depth::Start).await?;
    let is_worth = |bytes| is_first || inquiry.site.mirrors(|m| m.ledger().budget.has_bytes(bytes));
    let rest = start.length().filter(|length| *length > start.body.len() as u64);
    let is_unread = rest.is_some() || start.length().is_none();
    match reads_whole && is_unread && rest <= Some(MAX_HELD_BYTES as u64) {
        true if is_worth(rest.unwrap_or(CHEAP_BYTES)) => look(Depth::Whole(MAX_HELD_BYTES)).await,
        true => None,
        false => Some(start),
    }
}

impl Shared {
    fn note(&self, mirror: &Replica, stamp: Option<Stamp>) {
        self.inquiry.site.mirrors(|mirrors| {
            mirrors.ledger().on_copy(Instant::now(), self.wanted, &self.target, &mirror.url, stamp);
        });
    }

    /// A mirror's copy, if it `is_awaited` and begins within the `wait`. It is looked at all the same.
    async fn wait_for(
        self: Arc<Self>,
        mirror: Arc<Replica>,
        wait: Duration,
        is_awaited: bool,
    ) -> Option<git::Copy> {
        let (site, url, began) = (self.inquiry.site.clone(), mirror.url.clone(), Instant::now());
        let (has_begun, beginning) = oneshot::channel();
        let looking = tokio::spawn(async move {
            let first =
                timeout(ANSWER_TIME, self.inquiry.look(&mirror, &self.target, self.depth)).await;
            self.inquiry.site.mirrors(|mirrors| {
                mirrors.set_late(&mirror.url, began.elapsed() > wait);
                if self.is_survey && matches!(first, Ok(Ok(_))) {
                    mirrors.on_timed(&mirror.url, began.elapsed());
                }
            });
            let _ = has_begun.send(());
            let sample = match first.ok()? {
                Err(error) if error.fault == Fault::Protocol => Err(Some(Reason::DeadEnd)),
                first => timeout_at((began + ANSWER_TIME).into(), self.read(&mirror, first.ok()?))
                    .await
                    .ok()?,
            };
            self.conclude(mirror, sample)
        });
        is_awaited.then_some(())?;
        if timeout(wait, beginning).await.is_err() {
            site.mirrors(|mirrors| mirrors.set_late(&url, true));
            return None;
        }
        looking.await.ok()?
    }

    /// The copy that a `first` answer is of. The error is the mirror's fault, if it has any.
    async fn read(
        &self,
        mirror: &Replica,
        first: Sample,
    ) -> Result<(Sample, Stamp), Option<Reason>> {
        let mut sample = first;
        let mut stamp = sample.stamp(self.wanted, &self.target).await;
        let takes_no_head = matches!(sample.head.status.as_u16(), 405 | 501);
        if self.depth == Depth::Head && (sample.head.status.is_success() || takes_no_head) {
            if !self.takes_read(mirror, &stamp) {
                return Ok((sample, self.guess(stamp)));
            }
            let whole = self.inquiry.look(mirror, &self.target, Depth::Whole(MAX_HELD_BYTES)).await;
            sample = whole.map_err(|_| None)?;
            stamp = sample.stamp(self.wanted, &self.target).await;
        }
        self.fault_of(&sample, &stamp)?;
        if stamp.likeness(&self.stamp) == Some(false) && stamp.facts.date.is_none() {
            let date_own = async || {
                let mut own = self.stamp;
                own.facts.date = own.facts.date.or(self.date(&self.source, &self.own).await);
                self.note(&self.source, Some(own));
            };
            if self.dated_by(&self.target, &sample).is_some() {
                (stamp.facts.date, _) =
                    tokio::join!(self.date(mirror, &sample), self.dating.get_or_init(date_own));
            }
        }
        Ok((sample, stamp))
    }

    /// Whether a copy with this `head` should be fetched, which then counts as begun.
    fn takes_read(&self, mirror: &Replica, head: &Stamp) -> bool {
        let mut read = self.read.lock();
        let is_settled = head.facts.serial.is_some() && self.stamp.facts.serial.is_some()
            || head.likeness(&self.stamp) == Some(true);
        let may_be_newer = |other: &Stamp| {
            head.length.is_none()
                || head.length > other.length
                || head.is_dated_after(other.modified)
        };
        // A longer copy has more releases, unless its mirror writes longer links.
        let is_affordable = || {
            self.inquiry.site.mirrors(|mirrors| {
                mirrors.ledger().budget.has_bytes(0)
                    || head.length > self.stamp.length
                        && !mirrors.standing(&mirror.url).has_own_links
            })
        };
        let is_read = !is_settled
            && read.len() <= MAX_READS
            && read.iter().all(may_be_newer)
            && (self.is_first || is_affordable());
        read.extend(is_read.then_some(*head));
        is_read
    }

    /// What can be said of a copy by its `head`. `Last-Modified` alone must not put it ahead of a copy
    /// that has been read, nor behind one that may be the same.
    fn guess(&self, head: Stamp) -> Stamp {
        let is_shorter = head.length.is_some() && head.length < self.stamp.length;
        let is_behind = is_shorter && self.stamp.is_dated_after(head.modified);
        let is_known = head.facts.serial.is_some() && self.stamp.facts.serial.is_some();
        if is_known || is_behind { head } else { head.dated_as(&self.stamp) }
    }

    /// An error is what is wrong with a sample, given that another mirror has the index.
    fn fault_of(&self, sample: &Sample, stamp: &Stamp) -> Result<(), Option<Reason>> {
        let name = |target| file_name(path_of(target).trim_end_matches('/'));
        let is_elsewhere = name(&sample.place.target) != name(&self.target);
        let is_void = |stamp: &Stamp| {
            stamp.facts.is_foreign || stamp.facts.is_empty() && stamp.facts.serial.is_none()
        };
        let is_junk = (is_void(stamp) || !stamp.facts.are_known()) && !is_void(&self.stamp);
        let is_html = |own: &Sample| looks_like_html(&unpacked(&own.head.headers, &own.body));
        Err(match sample.head.status {
            StatusCode::RANGE_NOT_SATISFIABLE => Some(Reason::Empty),
            StatusCode::TOO_MANY_REQUESTS => None,
            _ if self.inquiry.is_shut_out(sample) => None,
            status if status.is_client_error() => Some(Reason::Refusal(status)),
            status if status.is_redirection() => Some(Reason::DeadEnd),
            status if !status.is_success() => None,
            _ if is_junk && is_elsewhere && (is_void(stamp) || is_html(sample)) => {
                Some(Reason::DeadEnd)
            }
            _ if is_junk && is_html(sample) && (is_void(stamp) || !is_html(&self.own)) => {
                Some(Reason::Page)
            }
            _ if sample.body.is_empty() && !self.own.body.is_empty() => Some(Reason::Empty),
            _ => return Ok(()),
        })
    }

    fn conclude(
        &self,
        mirror: Arc<Replica>,
        copy: Result<(Sample, Stamp), Option<Reason>>,
    ) -> Option<git::Copy> {
        let site = &self.inquiry.site;
        match copy {
            Ok((sample, stamp)) => {
                self.note(&mirror, Some(stamp));
                site.mirrors(|mirrors| mirrors.on_right_copy(&mirror.url, &stamp, &self.stamp));
                return Some((mirror, sample.body, stamp));
            }
            Err(fault) => {
                site.mirrors(|mirrors| fault.map(|fault| mirrors.on_fault(&mirror.url, fault)))?
            }
        }
        self.note(&mirror, None);
        None
    }

    fn dated_by(&self, target: &str, sample: &Sample) -> Option<String> {
        let content = Some(&sample.body[..]).filter(|_| sample.has_ended);
        self.wanted.ecosystem.dated_by(&Index {
            path: path_of(target),
            headers: &sample.head.headers,
            content,
        })
    }

    /// The date of a copy that has none itself, from the files that it names.
    async fn date(&self, mirror: &Replica, sample: &Sample) -> Option<i64> {
        let mut target = self.dated_by(&self.target, sample)?;
        for _ in 0..MAX_DATING_STEPS {
            let file =
                self.inquiry.look(mirror, &target, Depth::Plain(MAX_HELD_BYTES)).await.ok()?;
            if let Some(date) = file.stamp(self.wanted, &target).await.facts.date {
                return Some(date);
            }
            target = self.dated_by(&target, &file)?;
        }
        None
    }
}

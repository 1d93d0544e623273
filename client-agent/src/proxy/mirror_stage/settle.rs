//! Finds out what the ledger needs to know of an answer, until that says whether it may be served.

use std::time::{Duration, Instant};

use fareway_proxy::headers;
use futures_util::future::join_all;
use http::header::{ACCEPT_RANGES, DATE, ETAG, LAST_MODIFIED, SET_COOKIE};
use http::{Method, StatusCode};
use tokio::time::{timeout, timeout_at};

use super::answer::Answer;
use super::inquiry::{self, Depth, Inquiry};
use super::search::Search;
use super::{compare, survey, verify};
use crate::proxy::fetch::SiteRequest;
use crate::repository::ecosystems::git;
use crate::repository::names::{extension, path_of};
use crate::repository::{Kind, Stamp, is_page};
use crate::site::{Offer, Reason, Reference, Replica, Request, Step};

/// More than a request could need, in case others keep changing what it depends on.
const MAX_STEPS: usize = 16;
/// How long a mirror has to show its copy of another file.
const LOOK_TIME: Duration = Duration::from_secs(3);
/// A smaller file is fetched at once, since a HEAD would save little.
const SMALL_BYTES: u64 = 4096;
/// The largest file that is fetched whole, when its head leaves its version open.
const MAX_LOOK_BYTES: u64 = 64 * 1024;
/// Seconds. A page that is made for each request is dated about when it is sent.
const SETTLED: u64 = 60;

/// Why another mirror should be asked. If there is no reason, the answer counts as served.
pub(super) async fn refusal(
    search: &Search<'_>,
    asked: &Request<'_>,
    answer: &mut Answer,
) -> Option<Reason> {
    let (request, site) = (search.request, &search.site);
    if search.mirror_count < 2 || !is_a_version(asked, request, answer) {
        return None;
    }
    let mirror = answer.fetched.attempt.replica.clone();
    let is_chosen = search.named == Some(&mirror.url) && !asked.wanted.kind.is_index();
    if !answer.is_open || is_chosen {
        accept(asked, request, answer);
        return None;
    }
    let status = answer.fetched.head.status;
    // A whole file is joined to nothing, whatever was asked for.
    let asked = &Request { offset: asked.offset.filter(|_| status != StatusCode::OK), ..*asked };
    let stamp = match asked.wanted.kind.is_index() {
        true => Box::pin(read_index(asked, request, answer)).await,
        false => stamp_of(asked, request, answer),
    };
    let offer = Offer { mirror: &mirror.url, stamp, is_static: is_static(asked, request, answer) };
    for _ in 0..MAX_STEPS {
        // It is made first, so that the end of a comparison cannot be missed.
        let compared =
            asked.wanted.kind.is_index().then(|| site.mirrors(|m| m.compared()).notified_owned());
        let inquiry =
            || Inquiry::new(&request.worker.upstreams, site, &request.exchange.head.headers);
        match site.mirrors(|mirrors| mirrors.admit(asked, &offer, |url| search.is_spent(url))) {
            Step::Serve => return None,
            // The client keeps the copy that it has, so this takes it no step back.
            Step::Refuse(Reason::Outdated(seconds)) if status == StatusCode::NOT_MODIFIED => {
                return Some(Reason::Behind(seconds));
            }
            Step::Refuse(reason) => return Some(reason),
            Step::Wait(until) => drop(timeout_at(until.into(), compared?).await),
            Step::Compare(comparison) => {
                let running = compare::Running::new(site, asked.target);
                let is_read_whole = asked.wanted.ecosystem.reads_whole()
                    && status == StatusCode::OK
                    && site.mirrors(|mirrors| mirrors.witnesses(2, false).len() > 1);
                if is_read_whole && Box::pin(verify::read_ahead(&mut answer.fetched)).await.is_err()
                {
                    return Some(Reason::CutShort);
                }
                if survey::is_long(search.mirror_count, asked.wanted.kind) {
                    Box::pin(survey::begin(&request.worker.upstreams, site)).await;
                }
                Box::pin(running.compare(inquiry(), request, asked, answer, comparison)).await;
                running.finish();
            }
            Step::Look(files) => {
                let inquiry = inquiry();
                join_all(files.iter().map(|file| note_copy(&inquiry, &mirror, file))).await;
            }
        }
    }
    Some(Reason::OtherPublication)
}

/// Has an answer count as served, whatever its version.
pub(super) fn accept(asked: &Request<'_>, request: &SiteRequest, answer: &Answer) {
    let is_real = answer.fault.is_none_or(|fault| fault == Reason::IgnoresRanges);
    if is_real && is_a_version(asked, request, answer) {
        // An index that was passed over has been read already, and any other is not worth it.
        let stamp = (!asked.wanted.kind.is_index()).then(|| stamp_of(asked, request, answer));
        let attempt = &answer.fetched.attempt;
        let offer = Offer {
            mirror: &attempt.replica.url,
            stamp: stamp.unwrap_or_default(),
            is_static: false,
        };
        attempt.site.mirrors(|mirrors| mirrors.on_served(asked, &offer));
    }
}

/// Whether the answer is some version of a file. An application's pages have none.
fn is_a_version(asked: &Request<'_>, request: &SiteRequest, answer: &Answer) -> bool {
    let head = &answer.fetched.head;
    let is_file = asked.wanted.kind != Kind::Other
        || head.status == StatusCode::PARTIAL_CONTENT
        || headers::has(&head.headers, LAST_MODIFIED)
        || !extension(path_of(asked.target)).is_empty();
    head.status.as_u16() < 400
        && is_file
        && matches!(request.exchange.head.method, Method::GET | Method::HEAD)
}

/// Whether the answer is plainly a public file, so that asking for it again does no harm.
fn is_static(asked: &Request<'_>, request: &SiteRequest, answer: &Answer) -> bool {
    let headers = &answer.fetched.head.headers;
    let time = |name| httpdate::parse_http_date(headers.get(name)?.to_str().ok()?).ok();
    let age = || time(DATE)?.duration_since(time(LAST_MODIFIED)?).ok();
    headers::has(headers, LAST_MODIFIED)
        && !headers::has(headers, SET_COOKIE)
        && !asked.target.contains('?')
        && !request.exchange.is_private()
        && (headers::has(headers, ETAG)
            || headers::has(headers, ACCEPT_RANGES)
            || !extension(asked.target).is_empty() && !is_page(headers, &[])
            || age().is_some_and(|age| age.as_secs() >= SETTLED))
}

fn stamp_of(asked: &Request<'_>, request: &SiteRequest, answer: &Answer) -> Stamp {
    let (head, body, has_ended) = answer.content(request);
    Stamp::of(&asked.wanted, path_of(asked.target), head, body, has_ended)
}

async fn read_index(asked: &Request<'_>, request: &SiteRequest, answer: &Answer) -> Stamp {
    // What git asks for may not list the references at all.
    if git::negotiation_target(asked.target).is_some() {
        return Stamp::default();
    }
    let (head, body, has_ended) = answer.content(request);
    inquiry::stamp(asked.wanted, asked.target, head, body, has_ended).await
}

async fn note_copy(inquiry: &Inquiry, mirror: &Replica, file: &Reference) {
    let looking = async {
        let served = match file.served.length {
            None if file.wanted.kind != Kind::Root => complete(inquiry, file).await,
            _ => None,
        };
        look(inquiry, mirror, file, &served.unwrap_or(file.served)).await
    };
    let copy = timeout(LOOK_TIME, looking).await.ok().flatten();
    inquiry.site.mirrors(|mirrors| {
        mirrors.ledger().on_copy(Instant::now(), file.wanted, &file.target, &mirror.url, copy);
    });
}

/// The version that was served, where that came compressed or in chunks and so showed only its date.
async fn complete(inquiry: &Inquiry, file: &Reference) -> Option<Stamp> {
    let source = inquiry.site.mirrors(|mirrors| mirrors.find_live(&file.source))?;
    let sample =
        inquiry.look(&source, &file.target, Depth::Plain(MAX_LOOK_BYTES as usize)).await.ok()?;
    let stamp = sample.stamp(file.wanted, &file.target).await;
    (sample.head.status == StatusCode::OK).then_some(())?;
    inquiry.site.mirrors(|mirrors| mirrors.ledger().on_source_seen(&file.target, stamp))
}

/// A mirror's copy of a file, in as much depth as it takes to tell it from the one that was served.
async fn look(
    inquiry: &Inquiry,
    mirror: &Replica,
    file: &Reference,
    served: &Stamp,
) -> Option<Stamp> {
    let (target, wanted) = (&*file.target, file.wanted);
    let look = async |depth| {
        let sample = inquiry.look(mirror, target, depth).await.ok()?;
        if inquiry.is_shut_out(&sample) {
            return Some(*served);
        }
        sample.head.status.is_success().then_some(())?;
        Some(sample.stamp(wanted, target).await)
    };
    let is_within = |bytes| served.length.is_some_and(|length| length <= bytes);
    if wanted.kind != Kind::Root
        && !is_within(SMALL_BYTES)
        && let Some(head) = look(Depth::Head).await
        && (head.likeness(served).is_some() || !served.has_start())
    {
        return Some(head);
    }
    let is_whole = served.is_whole() && is_within(MAX_LOOK_BYTES) && wanted.kind != Kind::Root;
    look(if is_whole { Depth::Plain(MAX_LOOK_BYTES as usize) } else { Depth::Start }).await
}

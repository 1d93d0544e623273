//! One attempt at a mirror, and what is wrong with its answer.

use std::sync::Arc;

use bytes::Bytes;
use fareway_routing::Verdict;
use http::response::Parts;
use http::{Method, StatusCode};

use super::checks::Candidate;
use super::inquiry::Sample;
use super::{registry, verify};
use crate::proxy::attempts::Attempted;
use crate::proxy::fetch::{Fetched, SiteRequest};
use crate::repository::{Checksums, Wanted};
use crate::site::{Attempt, Reason};

/// What an attempt's answer is checked against.
#[derive(Clone)]
pub(super) struct Plan {
    pub(super) wanted: Wanted,
    pub(super) checksums: Option<Arc<Checksums>>,
    /// Whether the client has asked for this mirror by its own URL.
    pub(super) is_named: bool,
}

pub(super) struct Answer {
    pub(super) fetched: Box<Fetched>,
    pub(super) fault: Option<Reason>,
    /// Whether another mirror's answer may take its place.
    pub(super) is_open: bool,
    pub(super) is_verified: bool,
    /// What is at the end of its redirect, if that has been followed.
    pub(super) end: Option<Box<Sample>>,
}

impl Answer {
    /// The file's head, as much of its body as has come, and whether that is all.
    pub(super) fn content(&self, request: &SiteRequest) -> (&Parts, &Bytes, bool) {
        let Fetched { head, ahead, is_whole, .. } = &*self.fetched;
        match &self.end {
            Some(end) => (&end.head, &end.body, end.has_ended),
            None => (head, ahead, *is_whole && request.exchange.head.method == Method::GET),
        }
    }
}

pub(super) async fn get(
    request: Arc<SiteRequest>,
    attempt: Attempt,
    plan: Plan,
) -> Attempted<Answer> {
    let mut outcome = request.clone().run(attempt).await;
    if let Ok(refused) = &outcome.1
        && refused.head.status == StatusCode::UNAUTHORIZED
        && let Some(again) = Box::pin(registry::log_in(&request, refused)).await
    {
        outcome = Box::pin(request.clone().run(again)).await;
    }
    let (verdict, fetched) = match outcome {
        (verdict, Ok(fetched)) => (verdict, fetched),
        (verdict, Err(error)) => return (verdict, Err(error)),
    };
    let is_login = registry::is_for_client(&request, &fetched, plan.is_named);
    let is_open = request.needs.searches
        && matches!(verdict, Verdict::Good | Verdict::Missing)
        && !request.is_final_at(&fetched.attempt)
        && !is_login;
    let mut answer = Answer { fetched, fault: None, is_open, is_verified: false, end: None };
    if let Some(checksums) = plan.checksums.filter(|_| verdict == Verdict::Good) {
        match Box::pin(verify::hold(&request, &mut answer.fetched, &checksums)).await {
            Ok(Some(true)) => answer.is_verified = true,
            Ok(Some(false)) => answer.fault = Some(Reason::WrongChecksum),
            Ok(None) => {}
            Err(error) => return request.fail(answer.fetched.attempt, error),
        }
    }
    if is_open && answer.fault.is_none() && !answer.is_verified {
        (answer.fault, answer.end) = examine(&request, &answer.fetched, plan.wanted).await;
    }
    let site = &answer.fetched.attempt.site;
    if is_open && answer.fault.is_none() {
        // It has come too late for this request, but the next will know better.
        for url in std::mem::take(&mut *request.believed.lock()) {
            site.mirrors(|mirrors| mirrors.on_fault(&url, Reason::Refusal(StatusCode::NOT_FOUND)));
        }
    }
    (if is_login { Verdict::ClientError } else { verdict }, Ok(answer))
}

async fn examine(
    request: &SiteRequest,
    fetched: &Fetched,
    wanted: Wanted,
) -> (Option<Reason>, Option<Box<Sample>>) {
    let status = fetched.head.status;
    let candidate = Candidate::new(request, fetched, wanted);
    match () {
        () if status.is_client_error() => (Some(Reason::Refusal(status)), None),
        () if candidate.is_doubtful() => Box::pin(candidate.examine()).await,
        () => (None, None),
    }
}

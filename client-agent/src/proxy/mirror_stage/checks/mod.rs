//! Whether a mirror's answer can be believed.
//!
//! A broken mirror is usually the quickest, so an answer is only a candidate until
//! [`Candidate::examine`] has found nothing wrong with it.

mod catch_all;
mod redirect;

use std::sync::Arc;
use std::time::Duration;

use fareway_proxy::headers;
use http::header::{ACCEPT, IF_RANGE, LAST_MODIFIED, LOCATION, RANGE};
use http::{Method, StatusCode, request, response};

use super::inquiry::{Inquiry, Sample};
use crate::proxy::fetch::{Fetched, SiteRequest};
use crate::ranges::{self, Asked};
use crate::repository::{self, Kind, Wanted, is_page, names};
use crate::site::{Reason, Replica, Site};

/// A mirror's answer with a status below 400, and the request that it is for.
pub(super) struct Candidate<'a> {
    request: &'a SiteRequest,
    fetched: &'a Fetched,
    wanted: Wanted,
    site: &'a Arc<Site>,
    replica: &'a Arc<Replica>,
    asked: &'a request::Parts,
    head: &'a response::Parts,
    /// As much of the body as has come.
    start: &'a [u8],
}

impl<'a> Candidate<'a> {
    pub(super) fn new(request: &'a SiteRequest, fetched: &'a Fetched, wanted: Wanted) -> Self {
        let Fetched { head, ahead: start, attempt, .. } = fetched;
        let (site, replica, asked) = (&attempt.site, &attempt.replica, &request.exchange.head);
        Self { request, fetched, wanted, site, replica, asked, head, start }
    }

    /// Whether [`examine`](Self::examine) could find anything. Most answers need no closer look.
    pub(super) fn is_doubtful(&self) -> bool {
        self.wanted.kind != Kind::Other
            || self.head.status != StatusCode::OK
            || headers::has(&self.asked.headers, RANGE)
            || is_page(&self.head.headers, self.start)
            || self.is_oddly_undated()
    }

    /// What is wrong with it, or else what is at the end of its redirect, if that has been followed.
    pub(super) async fn examine(&self) -> (Option<Reason>, Option<Box<Sample>>) {
        let status = self.head.status;
        if status.is_redirection() && self.head.headers.contains_key(LOCATION) {
            return match redirect::follow(self).await {
                Ok(end) => (None, end),
                Err(reason) => (Some(reason), None),
            };
        }
        let fault = match status.as_u16() {
            _ if self.is_senseless() => Some(Reason::Refusal(status)),
            200 | 206 => self.content_fault().await.or_else(|| self.range_fault()),
            304 => None,
            _ => catch_all::is_shown(self).await.then_some(Reason::AnswersAnything),
        };
        (fault, None)
    }

    fn path(&self) -> &str {
        self.asked.uri.path()
    }

    fn target(&self) -> &str {
        self.request.exchange.target()
    }

    /// How long the answer took.
    fn time(&self) -> Duration {
        self.fetched.waited.unwrap_or_default()
    }

    /// Whether a web page cannot be right.
    fn wants_file(&self) -> bool {
        // A browser may be asking for a page about the file.
        self.wanted.is_file(self.path())
            && !headers::has_token(&self.asked.headers, ACCEPT, "text/html")
    }

    fn inquiry(&self) -> Inquiry {
        Inquiry::new(&self.request.worker.upstreams, self.site, &self.asked.headers)
    }

    /// Whether the status, with no `Location`, makes no sense for the request.
    fn is_senseless(&self) -> bool {
        let is_conditional =
            || self.asked.headers.keys().any(|name| name.as_str().starts_with("if-"));
        match self.head.status.as_u16() {
            200 | 203 | 206 => false,
            304 => !is_conditional(),
            301..=303 | 307 | 308 => true,
            _ => self.wanted.kind != Kind::Other,
        }
    }

    /// Whether this mirror has never dated a file, as the site's others do.
    fn is_oddly_undated(&self) -> bool {
        !headers::has(&self.head.headers, LAST_MODIFIED)
            && self.site.mirrors(|mirrors| mirrors.is_alone_undated(&self.replica.url))
    }

    async fn content_fault(&self) -> Option<Reason> {
        let headers = &self.head.headers;
        // From the middle of a file, any bytes may come.
        let sent =
            if ranges::sent(headers).is_none_or(|sent| sent.first == 0) { self.start } else { &[] };
        let start = &*repository::unpacked(headers, sent);
        let is_binary = self.wants_file() && names::is_binary(self.path());
        let is_text = !start.is_empty() && repository::looks_like_text(start);
        // Some servers call every unknown file text/html.
        let is_mislabelled = !start.is_empty()
            && !repository::looks_like_html(start)
            && !start.trim_ascii_start().starts_with(b"<");
        if is_page(headers, sent) && !(is_binary && is_mislabelled && !is_text) {
            if catch_all::is_shown(self).await {
                return Some(Reason::Parked);
            }
            return (self.wants_file() && !is_mislabelled).then_some(Reason::Page);
        }
        let is_empty =
            self.asked.method == Method::GET && self.fetched.is_whole && self.start.is_empty();
        if is_empty && (is_binary || self.wanted.kind == Kind::Root) {
            return Some(Reason::Empty);
        }
        let is_undated = self.wanted.kind != Kind::Other
            && !headers.contains_key(LAST_MODIFIED)
            && !self.site.mirrors(|mirrors| mirrors.standing(&self.replica.url).has_shown_index);
        let is_odd = is_text && is_binary
            || (is_text || start.is_empty()) && (is_undated || self.is_oddly_undated());
        (is_odd && catch_all::is_shown(self).await).then_some(Reason::AnswersAnything)
    }

    fn range_fault(&self) -> Option<Reason> {
        let is_part = self.head.status == StatusCode::PARTIAL_CONTENT;
        let asked = ranges::asked(&self.asked.headers);
        if is_part {
            let first = ranges::sent(&self.head.headers).map(|sent| sent.first);
            let is_wrong = match asked {
                Some(Asked::Rest(offset) | Asked::Part(offset)) => first != Some(offset),
                _ => !self.asked.headers.contains_key(RANGE),
            };
            return is_wrong.then_some(Reason::WrongRange);
        }
        let is_ignored = asked? != Asked::Rest(0)
            && self.asked.method == Method::GET
            && (self.wants_file() || self.head.headers.contains_key(LAST_MODIFIED))
            && !self.asked.headers.contains_key(IF_RANGE);
        let sort = usize::from(asked == Some(Asked::Several));
        // Where every mirror does this, there is nothing better to look for.
        let has_better = || {
            self.site.mirrors(|mirrors| {
                mirrors.standing(&self.replica.url).ignores_ranges[sort..].fill(true);
                let usable = mirrors.usable();
                usable.iter().any(|(other, _)| !mirrors.standing(&other.url).ignores_ranges[sort])
            })
        };
        (is_ignored && has_better()).then_some(Reason::IgnoresRanges)
    }
}

//! One stored response, and the responses to clients that are made from it (RFC 9111).

use std::sync::Arc;
use std::time::Instant;

use fareway_formats::wire;
use fareway_proxy::{Body, headers};
use http::header::*;
use http::request::Parts;
use http::{Method, Response, StatusCode};

use super::content::{Claim, Content};
use super::freshness::Freshness;

pub(super) struct Entry {
    /// The request that fetched it.
    pub(super) request: Parts,
    pub(super) status: StatusCode,
    pub(super) headers: HeaderMap,
    pub(super) freshness: Freshness,
    pub(super) content: Arc<Content>,
    /// The length that the origin declared.
    pub(super) declared: Option<u64>,
    pub(super) _head_space: Claim,
}

impl Entry {
    /// Whether it is the variant that a request with these headers would get.
    pub(super) fn suits(&self, headers: &HeaderMap) -> bool {
        headers::items(&self.headers, VARY).all(|name| agree(name, headers, &self.request.headers))
    }

    /// `how` says how it was come by, as the parameters of `Cache-Status` (RFC 9211).
    pub(super) fn respond(&self, request: &Parts, how: &str) -> Response<Body> {
        let now = Instant::now();
        let length = self.declared.or(self.content.whole_length());
        let mut status = self.status;
        let mut headers = self.headers.clone();
        let mut span = Some((0, length));
        if self.status == StatusCode::OK && self.is_held_by_client(&request.headers) {
            status = StatusCode::NOT_MODIFIED;
            span = None;
        } else if let Some(((first, last), total)) =
            length.and_then(|total| Some((self.range(request, total)?, total)))
        {
            status = StatusCode::PARTIAL_CONTENT;
            span = Some((first, Some(last + 1)));
            headers.insert(CONTENT_RANGE, wire::value(format!("bytes {first}-{last}/{total}")));
        }
        if let Some((start, Some(end))) = span.filter(|_| status != StatusCode::NO_CONTENT) {
            headers.insert(CONTENT_LENGTH, (end - start).into());
        }
        headers.insert(AGE, self.freshness.age(now).as_secs().into());
        let report = format!("fareway-rescuer; {how}; ttl={}", self.freshness.time_to_live(now));
        headers::extend_list(&mut headers, wire::CACHE_STATUS, wire::value(report));
        let body = span
            .filter(|_| request.method != Method::HEAD)
            .map(|(start, end)| self.content.body(start, end));
        let mut response = Response::new(body.unwrap_or_default());
        *response.status_mut() = status;
        *response.headers_mut() = headers;
        response
    }

    fn is_held_by_client(&self, asked: &HeaderMap) -> bool {
        if asked.contains_key(IF_NONE_MATCH) {
            let own = self
                .headers
                .get(ETAG)
                .and_then(|tag| tag.to_str().ok())
                .map(|tag| tag.trim_start_matches("W/"));
            return headers::items(asked, IF_NONE_MATCH)
                .any(|tag| tag == "*" || Some(tag.trim_start_matches("W/")) == own);
        }
        let date = |headers: &HeaderMap, name| {
            httpdate::parse_http_date(headers.get(name)?.to_str().ok()?).ok()
        };
        // RFC 9111, section 4.3.2: `Date` stands in for a missing `Last-Modified`.
        date(&self.headers, LAST_MODIFIED)
            .or_else(|| date(&self.headers, DATE))
            .is_some_and(|modified| Some(modified) <= date(asked, IF_MODIFIED_SINCE))
    }

    /// The first and last byte of a single range. Any other gets the whole body, which is allowed.
    fn range(&self, request: &Parts, total: u64) -> Option<(u64, u64)> {
        let (first, last) =
            request.headers.get(RANGE)?.to_str().ok()?.strip_prefix("bytes=")?.split_once('-')?;
        let is_same = |held: &HeaderValue| {
            !held.as_bytes().starts_with(b"W/") && self.headers.get(ETAG) == Some(held)
        };
        let end =
            total.checked_sub(1).filter(|_| request.headers.get(IF_RANGE).is_none_or(is_same))?;
        let (first, last) = match (first, last) {
            ("", suffix) => (total.saturating_sub(suffix.parse().ok()?), end),
            (first, "") => (first.parse().ok()?, end),
            (first, last) => (first.parse().ok()?, end.min(last.parse().ok()?)),
        };
        (first <= last && self.status == StatusCode::OK && request.method == Method::GET)
            .then_some((first, last))
    }
}

/// Whether two requests say the same in the header `name` (RFC 9111, section 4.1). Spacing and case
/// are overlooked only in headers where they are known to mean nothing.
fn agree(name: &str, one: &HeaderMap, other: &HeaderMap) -> bool {
    let is_token_list = [ACCEPT_ENCODING, ACCEPT_LANGUAGE].iter().any(|known| known == name);
    let normal = |headers: &HeaderMap| {
        let lines: Vec<&[u8]> = headers.get_all(name).iter().map(HeaderValue::as_bytes).collect();
        let mut joined = lines.join(&b", "[..]);
        if is_token_list {
            joined.retain(|byte| !byte.is_ascii_whitespace());
            joined.make_ascii_lowercase();
        }
        (!lines.is_empty()).then_some(joined)
    };
    one.get_all(name).iter().eq(other.get_all(name)) || normal(one) == normal(other)
}

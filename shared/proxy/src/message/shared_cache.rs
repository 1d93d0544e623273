//! Keeps the agents' headers from reaching other clients through a shared cache.
//!
//! `Cache-Control: private="…"` is meant for this, but Varnish and nginx read it as plain
//! `private`, and would stop caching the page.

use http::header::{CACHE_CONTROL, Entry, VARY};
use http::{HeaderMap, HeaderValue, Response, StatusCode};

use super::headers;

/// The headers that Varnish, CDNs (RFC 8586) and edge caches add to the requests that they pass on.
const SIGNS_OF_A_CACHE: [&str; 3] = ["x-varnish", "cdn-loop", "surrogate-capability"];
/// The item that is added to `Vary`, as it follows others.
const ITEM: &[u8] = b", Replica-Date";
const ITEM_ALONE: &str = "Replica-Date";

/// Whether a request shows that it has come through a shared cache. Not every cache does.
pub fn is_via_cache(request: &HeaderMap) -> bool {
    request.keys().any(|name| SIGNS_OF_A_CACHE.contains(&name.as_str()))
}

/// Whether a shared cache might store this response to a GET. Some do with no stated lifetime.
pub fn may_be_stored<B>(response: &Response<B>) -> bool {
    let status = response.status();
    let forbids =
        |item: &str| item.eq_ignore_ascii_case("private") || item.eq_ignore_ascii_case("no-store");
    !(status.is_server_error()
        || status.is_informational()
        || status == StatusCode::MISDIRECTED_REQUEST
        || headers::items(response.headers(), CACHE_CONTROL).any(forbids))
}

/// Makes a cache keep this response for client agents alone. The item goes on the last line, since
/// some caches read no other.
pub fn add_vary(response: &mut HeaderMap) {
    match response.entry(VARY) {
        Entry::Vacant(entry) => drop(entry.insert(HeaderValue::from_static(ITEM_ALONE))),
        Entry::Occupied(mut lines) => {
            if let Some(last) = lines.iter_mut().next_back().filter(|last| **last != "*")
                && let Ok(longer) = HeaderValue::from_bytes(&[last.as_bytes(), ITEM].concat())
            {
                *last = longer;
            }
        }
    }
}

/// Undoes [`add_vary`], but for a header that holds nothing else. Returns whether it is such a
/// header, which the caller removes with the others.
pub(crate) fn take_vary(response: &mut HeaderMap) -> bool {
    let entry = headers::has(response, VARY).then(|| response.entry(VARY));
    let Some(Entry::Occupied(mut lines)) = entry else { return false };
    for line in lines.iter_mut() {
        if let Some(Ok(shorter)) = line.as_bytes().strip_suffix(ITEM).map(HeaderValue::from_bytes) {
            *line = shorter;
        }
    }
    lines.iter().all(|line| line == ITEM_ALONE)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn vary_is_as_it_was_after_both_agents() {
        for lines in [&[][..], &["Cookie"], &["Cookie", "Accept, Origin"], &["*"]] {
            let original: HeaderMap =
                lines.iter().map(|line| (VARY, HeaderValue::from_static(line))).collect();
            let mut headers = original.clone();
            add_vary(&mut headers);
            assert!(
                ["Replica-Date", "*"].iter().any(|item| headers::has_token(&headers, VARY, item))
            );
            if take_vary(&mut headers) {
                headers.remove(VARY);
            }
            assert_eq!(headers, original);
        }
    }
}

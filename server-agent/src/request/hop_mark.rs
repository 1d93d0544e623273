//! Redirects, and the query parameter by which a redirected request is never redirected again.
//!
//! A cookie would not follow the client to another host, and a header would not survive the
//! redirect. Forging the mark gains a client nothing but being served where it asks.

use fareway_formats::wire;
use fareway_proxy::Body;
use http::header::LOCATION;
use http::{Response, StatusCode, Uri};
use hyper::ext::ReasonPhrase;

const MARK: &str = "fareway-hop=1";

/// A 307, as small as it can be: in a traffic spike, an origin's link carries little but these.
pub(crate) fn redirect(url: String) -> Response<Body> {
    let mut response = Response::default();
    *response.status_mut() = StatusCode::TEMPORARY_REDIRECT;
    // The phrase is optional, and would be 4% of all that a redirected client costs the link.
    response.extensions_mut().insert(ReasonPhrase::from_static(b""));
    response.headers_mut().insert(LOCATION, wire::value(url));
    response
}

/// `url` with the mark added.
pub(crate) fn marked(url: &str) -> String {
    format!("{url}{}{MARK}", if url.contains('?') { '&' } else { '?' })
}

/// Removes the mark, and returns whether it was there.
pub(crate) fn take(uri: &mut Uri) -> bool {
    let target = uri
        .path_and_query()
        .filter(|target| target.query().is_some())
        .map_or("", |target| target.as_str());
    let unmarked = target.strip_suffix(MARK).and_then(|rest| rest.strip_suffix(['?', '&']));
    let Some(unmarked) = unmarked.and_then(|target| target.parse().ok()) else { return false };
    *uri = unmarked;
    true
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_mark_comes_off_without_a_trace() {
        for target in ["/a", "/a?", "/a?b=1&"] {
            let mut uri: Uri = marked(target).parse().unwrap();
            assert!(take(&mut uri) && uri == target && !take(&mut uri), "{target}");
        }
    }
}

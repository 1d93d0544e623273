//! Which requests and responses a rescuer may handle. Both sides must agree on that.

use fareway_proxy::{Exchange, headers};
use http::header::*;
use http::{HeaderMap, Method};

use super::directives::Directives;

/// Whether a cache that knows nothing of the client could answer.
pub(super) fn is_public(exchange: &Exchange) -> bool {
    let personal = [COOKIE, AUTHORIZATION, IF_MATCH, IF_UNMODIFIED_SINCE];
    exchange.only_reads()
        && !exchange.is_bound()
        && matches!(exchange.head.method, Method::GET | Method::HEAD)
        && !personal.iter().any(|name| exchange.head.headers.contains_key(name))
}

pub(super) fn host(headers: &HeaderMap) -> &str {
    headers.get(HOST).and_then(|host| host.to_str().ok()).unwrap_or_default()
}

/// Whether a shared cache may hand a response to anyone who asks.
pub(super) fn is_shareable(headers: &HeaderMap) -> bool {
    is_plain_body(headers)
        && !Directives::of(headers).forbids_storing()
        && !headers.contains_key(SET_COOKIE)
        && !headers::has_token(headers, VARY, "*")
}

/// Whether a response's body will end, and comes in no transfer coding that a rescuer cannot undo.
pub(super) fn is_plain_body(headers: &HeaderMap) -> bool {
    // An event stream never ends, and is news only once.
    let is_endless = headers
        .get(CONTENT_TYPE)
        .is_some_and(|kind| kind.as_bytes().starts_with(b"text/event-stream"));
    let has_coding = headers.get(TRANSFER_ENCODING).is_some_and(|codings| codings != "chunked");
    !(is_endless || has_coding)
}

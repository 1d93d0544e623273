//! What is done with a request in any version of HTTP: it is checked, and given to the handler.

use std::sync::Arc;
use std::time::Duration;

use http::header::HOST;
use http::{Method, Request, Response, StatusCode, Version};
use hyper::body::Incoming;

use super::state::ConnectionState;
use super::{Client, Handler, Unanswered};
use crate::{Body, Error, Fault, headers};

/// What the requests of one connection are answered with.
pub(super) struct Service<H> {
    pub(super) handler: Arc<H>,
    pub(super) shared: Arc<ConnectionState>,
    pub(super) idle: Duration,
}

/// `checked` is what the version's own checks have found.
pub(super) async fn answer<H: Handler>(
    handler: Arc<H>,
    shared: &Arc<ConnectionState>,
    request: Box<Request<Incoming>>,
    checked: Result<(), Error>,
) -> Result<Response<Body>, Unanswered> {
    let is_connect = request.method() == Method::CONNECT;
    let mut response = match checked.and_then(|()| check(&request)) {
        Ok(()) => handler.handle(request, Client(shared.clone())).await,
        Err(error) => error.into_response(H::NAME),
    };
    if let Some(unanswered) = response.extensions().get() {
        return Err(*unanswered);
    }
    headers::remove(response.headers_mut(), H::withholds);
    let status = response.status();
    if status == StatusCode::SWITCHING_PROTOCOLS || is_connect && status.is_success() {
        shared.on_upgrade();
    }
    Ok(response)
}

/// RFC 9112, section 3.2, and RFC 9110, section 4.2.4.
fn check<B>(request: &Request<B>) -> Result<(), Error> {
    let bad = |cause| Err(Error::new(Fault::BadRequest, cause));
    let authority = request.uri().authority();
    if authority.is_some_and(|authority| authority.as_str().contains('@')) {
        return bad("the request's target has a user name");
    }
    if request.uri().path() == "*" && request.method() != Method::OPTIONS {
        return bad("only OPTIONS may have the target *");
    }
    // A target with an authority overrides the header in any case.
    let needs_host = request.version() >= Version::HTTP_11 && authority.is_none();
    let mut hosts = request.headers().get_all(HOST).into_iter();
    match (hosts.next(), hosts.next()) {
        (None, _) if needs_host => bad("the request has no Host header"),
        (_, Some(_)) => bad("the request has more than one Host header"),
        (Some(host), _) if !is_host(host.as_bytes()) => {
            bad("the request's Host header is not valid")
        }
        _ => Ok(()),
    }
}

/// Whether `text` is `host[:port]` (RFC 3986, section 3.2), or empty. Bytes beyond ASCII are let
/// by, as other servers do.
fn is_host(text: &[u8]) -> bool {
    let is_plain = |byte: &u8| {
        matches!(byte, b'a'..=b'z' | b'A'..=b'Z' | b'0'..=b'9' | b'.' | b'-' | 0x80..)
            || b"_~%!$&'()*+,;=".contains(byte)
    };
    let (host, port) = match text.iter().rposition(|byte| *byte == b':') {
        Some(colon) if !text.ends_with(b"]") => (&text[..colon], &text[colon + 1..]),
        _ => (text, &[][..]),
    };
    let is_name = match host {
        [b'[', address @ .., b']'] => address.iter().all(|byte| *byte == b':' || is_plain(byte)),
        name => name.iter().all(is_plain),
    };
    is_name && port.iter().all(u8::is_ascii_digit)
}

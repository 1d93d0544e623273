//! Whether a request may be sent again. Every sender of a second attempt asks here.
//!
//! One that is not idempotent may only if it certainly reached no web server. That is known from our
//! own connection, or from the word of the server agent at its other end. `Proxy-Status` alone is not
//! that word, since an application may pass on the error that a call of its own has met.

use aws_lc_rs::digest::{SHA256, digest};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use http::{HeaderMap, HeaderValue, Method, Response};
use sfv::{Item, List, ListEntry, Parser};

use super::via;
use crate::{Exchange, Fault};
use fareway_formats::wire::{self, PROXY_STATUS};

/// A server agent's name in `Proxy-Status`.
pub const SERVER_AGENT: &str = "fareway-server";

/// How far an attempt got.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Delivery {
    /// It reached no web server.
    Unsent,
    /// One may have acted on it.
    Possible,
}

/// Who has answered an attempt.
pub enum Answerer {
    /// A member of the site's own list, which is a server agent or a proxy before one.
    Member,
    /// A server in the user's list, which may be anything, and the request that it was sent.
    Unknown(RequestMark),
}

/// Tells a request from those that an application makes while it serves it.
#[derive(PartialEq)]
pub struct RequestMark(String);

impl RequestMark {
    /// The mark of a request with this `Host`, for this path and query.
    pub fn of(method: &Method, host: Option<&HeaderValue>, target: &str) -> Self {
        let host = host.map_or(&[][..], HeaderValue::as_bytes);
        let request = [method.as_str().as_bytes(), host, target.as_bytes()].join(&b' ');
        Self(BASE64.encode(&digest(&SHA256, &request).as_ref()[..6]))
    }

    /// Adds the mark to the agent's own error, if the response is one.
    pub fn sign(response: &mut HeaderMap, mark: impl FnOnce() -> Self) {
        let status = response.get(PROXY_STATUS).filter(|_| !via::is_relayed(response));
        if let Some(status) = status.and_then(|status| status.to_str().ok()) {
            let signed = format!("{status}; request=\"{}\"", mark().0);
            response.insert(PROXY_STATUS, wire::value(signed));
        }
    }
}

impl From<Fault> for Delivery {
    fn from(fault: Fault) -> Self {
        if fault.is_unsent() { Self::Unsent } else { Self::Possible }
    }
}

impl Delivery {
    /// What a response shows. Every release of the server agent adds `Via` to what it passes on, and
    /// never to its own errors.
    pub fn of<B>(response: &Response<B>, from: impl FnOnce() -> Answerer) -> Self {
        let is_unsent = || {
            let first = server_agents_error(response.headers())?;
            let error = first.params.get("error")?.as_token()?.as_str();
            let mark = first.params.get("request").and_then(|mark| mark.as_string());
            let is_claimed = Fault::is_unsent_on_the_wire(response.status(), error)
                && !via::is_relayed(response.headers());
            is_claimed.then(|| match from() {
                Answerer::Member => true,
                Answerer::Unknown(sent) => mark.is_some_and(|mark| mark.as_str() == sent.0),
            })
        };
        if is_unsent() == Some(true) { Self::Unsent } else { Self::Possible }
    }
}

/// Whether a response is an error that a server agent has made itself.
pub fn is_server_agents_error(headers: &HeaderMap) -> bool {
    server_agents_error(headers).is_some()
}

/// The first member of `Proxy-Status`, if that is a server agent's.
fn server_agents_error(headers: &HeaderMap) -> Option<Item> {
    let members: List = Parser::new(headers.get(PROXY_STATUS)?).parse().ok()?;
    let ListEntry::Item(first) = members.into_iter().next()? else { return None };
    (first.bare_item.as_token()?.as_str() == SERVER_AGENT).then_some(first)
}

impl Exchange {
    /// Whether a further attempt is safe, after one that got this far.
    pub fn may_repeat(&self, delivery: Delivery) -> bool {
        (delivery == Delivery::Unsent || self.is_idempotent()) && self.is_body_at_hand()
    }
}

#[cfg(test)]
mod tests {
    use http::Version;

    use super::*;
    use crate::Error;

    fn mark(target: &str) -> RequestMark {
        RequestMark::of(&Method::POST, None, target)
    }

    #[test]
    fn only_the_adjacent_agents_word_on_this_request_counts() {
        // Whether a member is believed, and an unknown server.
        let believed = |fault, proxy, about: Option<&str>, is_relayed| {
            let mut response = Error::new(fault, "x").into_response(proxy);
            if let Some(target) = about {
                RequestMark::sign(response.headers_mut(), || mark(target));
            }
            if is_relayed {
                via::add_to_response(response.headers_mut(), Version::HTTP_11);
            }
            [Answerer::Member, Answerer::Unknown(mark("/order"))]
                .map(|from| Delivery::of(&response, || from) == Delivery::Unsent)
        };
        let order = Some("/order");
        assert_eq!(believed(Fault::Refused, SERVER_AGENT, order, false), [true, true]);
        assert_eq!(believed(Fault::Refused, SERVER_AGENT, None, false), [true, false]);
        assert_eq!(believed(Fault::Refused, SERVER_AGENT, Some("/pay"), false), [true, false]);
        assert_eq!(believed(Fault::Refused, SERVER_AGENT, order, true), [false, false]);
        assert_eq!(believed(Fault::Refused, "fareway-client", order, false), [false, false]);
        assert_eq!(believed(Fault::Terminated, SERVER_AGENT, order, false), [false, false]);
    }
}

//! A small request of the agent's own, made on behalf of a user's and charged to the site's budget.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use fareway_formats::address::Scope;
use fareway_proxy::{Error, Exchange, Fault, Upstreams};
use http::header::{ACCEPT, ACCEPT_ENCODING, CONTENT_ENCODING, RANGE, USER_AGENT};
use http::response::Parts;
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use http_body_util::BodyExt;
use tokio::sync::Semaphore;

use super::registry;
use crate::proxy::credentials;
use crate::ranges;
use crate::redirects::{OwnRequest, Place};
use crate::repository::ecosystems::oci;
use crate::repository::names::path_of;
use crate::repository::{SAMPLE_BYTES, Stamp, Wanted, is_page};
use crate::site::{Reason, Replica, Site};

/// A larger index, or a packed one, is parsed on another thread, and only a few at a time.
const INLINE_BYTES: usize = 16 * 1024;
static PARSERS: Semaphore = Semaphore::const_new(2);

#[derive(Clone)]
pub(super) struct Inquiry {
    upstreams: Upstreams,
    pub(super) site: Arc<Site>,
    /// Those of the user's headers that a mirror's answer may depend on, and never credentials.
    headers: HeaderMap,
    has_left_out_credentials: bool,
}

/// How much of a file is asked for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Depth {
    Head,
    Start,
    /// All of it, unless it has more than this many bytes.
    Whole(usize),
    /// The same, with no compression on the way.
    Plain(usize),
}

/// The head of an answer, and the start of its body.
pub(super) struct Sample {
    pub(super) head: Parts,
    pub(super) body: Bytes,
    /// Whether that is all of the body.
    pub(super) has_ended: bool,
    /// Where it was asked for, and the space that that is in.
    pub(super) place: Place,
    pub(super) scope: Scope,
}

impl Depth {
    fn request(self) -> (Exchange, usize) {
        let (method, header, max_bytes) = match self {
            Self::Head => (Method::HEAD, None, 0),
            Self::Start => {
                let range = ranges::header(0, Some(SAMPLE_BYTES as u64 - 1));
                (Method::GET, Some((RANGE, range)), SAMPLE_BYTES)
            }
            Self::Whole(bytes) => {
                (Method::GET, Some((ACCEPT_ENCODING, HeaderValue::from_static("gzip"))), bytes + 1)
            }
            Self::Plain(bytes) => (Method::GET, None, bytes + 1),
        };
        let mut exchange = Exchange::internal(method, Bytes::new());
        exchange.head.headers.extend(header);
        (exchange, max_bytes)
    }
}

impl Sample {
    pub(super) fn is_page(&self) -> bool {
        is_page(&self.head.headers, &self.body)
    }

    /// The length of the whole file.
    pub(super) fn length(&self) -> Option<u64> {
        let is_all = self.has_ended && self.head.status == StatusCode::OK;
        ranges::whole_length(&self.head).or(is_all.then_some(self.body.len() as u64))
    }

    /// Where it redirects to.
    pub(super) fn next(&self) -> Option<Place> {
        self.place.next(self.scope, self.head.status, &self.head.headers)
    }

    pub(super) async fn stamp(&self, wanted: Wanted, target: &str) -> Stamp {
        stamp(wanted, target, &self.head, &self.body, self.has_ended).await
    }
}

/// [`Stamp::of`], without holding up the worker.
pub(super) async fn stamp(
    wanted: Wanted,
    target: &str,
    head: &Parts,
    body: &Bytes,
    has_ended: bool,
) -> Stamp {
    let path = path_of(target);
    let is_packed = head.headers.contains_key(CONTENT_ENCODING) || path.ends_with(".zst");
    if !has_ended || body.len() <= INLINE_BYTES && !is_packed {
        return Stamp::of(&wanted, path, head, body, has_ended);
    }
    let permit = PARSERS.acquire().await;
    let (path, head, body) = (path.to_owned(), head.clone(), body.clone());
    let parse = move || (Stamp::of(&wanted, &path, &head, &body, true), permit).0;
    tokio::task::spawn_blocking(parse).await.unwrap_or_default()
}

impl Inquiry {
    pub(super) fn new(upstreams: &Upstreams, site: &Arc<Site>, users: &HeaderMap) -> Self {
        let kept = users.iter().filter(|(name, _)| [ACCEPT, USER_AGENT].contains(name));
        let headers = kept.map(|(name, value)| (name.clone(), value.clone())).collect();
        let has_left_out_credentials = credentials::are_in(users);
        Self { upstreams: upstreams.clone(), site: site.clone(), headers, has_left_out_credentials }
    }

    /// Whether an answer may only be for want of the user's credentials, and so says nothing of the
    /// mirror.
    pub(super) fn is_shut_out(&self, sample: &Sample) -> bool {
        self.has_left_out_credentials && matches!(sample.head.status.as_u16(), 401 | 403)
    }

    /// Where `mirror` has the site's `target`.
    pub(super) fn place(&self, mirror: &Replica, target: &str) -> Place {
        Place { to: mirror.to.clone(), target: mirror.target(&self.site.name, target).into() }
    }

    /// A mirror's own answer for the site's `target`.
    pub(super) async fn ask(
        &self,
        mirror: &Replica,
        target: &str,
        depth: Depth,
    ) -> Result<Sample, Error> {
        let scope = oci::token_scope(path_of(target));
        let send =
            || self.send(mirror, scope, self.place(mirror, target), depth.request(), |_| false);
        let sent = Instant::now();
        let mut sample = send().await?;
        if let Some(scope) = scope.filter(|_| sample.head.status == StatusCode::UNAUTHORIZED) {
            let refusal =
                registry::Refusal { mirror, scope, reach: sample.scope, head: &sample.head, sent };
            if refusal.renew(&self.upstreams, &self.site).await {
                sample = send().await?;
            }
        }
        if let Some(busy) = Reason::busy(sample.head.status, &sample.head.headers) {
            self.site.mirrors(|mirrors| mirrors.on_fault(&mirror.url, busy));
        }
        Ok(sample)
    }

    /// The same, at the end of any redirects. One that leads nowhere is an error of the `Protocol`.
    pub(super) async fn look(
        &self,
        mirror: &Replica,
        target: &str,
        depth: Depth,
    ) -> Result<Sample, Error> {
        let sample = self.ask(mirror, target, depth).await?;
        let Some(next) = sample.next() else { return Ok(sample) };
        let end = self.follow(mirror, target, next, depth, |_| true).await;
        end.map_err(|error| Error::new(Fault::Protocol, error.to_string()))
    }

    /// Goes to the `place` that a mirror has redirected `target` to, and on to those that it `follows`.
    pub(super) async fn follow(
        &self,
        mirror: &Replica,
        target: &str,
        place: Place,
        depth: Depth,
        follows: impl Fn(&Place) -> bool,
    ) -> Result<Sample, Error> {
        self.send(mirror, oci::token_scope(path_of(target)), place, depth.request(), follows).await
    }

    /// Whether the server of a place takes connections.
    pub(super) async fn can_reach(&self, place: &Place) -> bool {
        self.upstreams.connector().check(&place.to).await.is_ok()
    }

    /// Sends a request, and reads about this many bytes of its answer. Only `mirror` itself gets the
    /// password in its URL, or its token for a `scope`.
    pub(super) async fn send(
        &self,
        mirror: &Replica,
        scope: Option<&str>,
        place: Place,
        (mut exchange, max_bytes): (Exchange, usize),
        follows: impl Fn(&Place) -> bool,
    ) -> Result<Sample, Error> {
        let mut headers = self.headers.clone();
        headers.extend(std::mem::take(&mut exchange.head.headers));
        headers.extend(self.headers.get(USER_AGENT).map(|program| (USER_AGENT, program.clone())));
        exchange.head.headers = headers;
        let token = scope.and_then(|scope| self.site.token(&mirror.url, scope));
        let password = || mirror.mirror.as_ref()?.authorization.clone();
        let credentials = token.or_else(password).map(|value| (&mirror.to.origin, value));
        let request = OwnRequest { upstreams: &self.upstreams, exchange, credentials };
        let charge =
            |requests, bytes| self.site.mirrors(|m| m.ledger().budget.charge(requests, bytes));
        charge(1, 0);
        let (place, reply) = request.send(place, |_, next| follows(next)).await?;
        let (head, mut download) = reply.response.into_parts();
        let (mut body, mut has_ended) = (Vec::new(), false);
        while body.len() < max_bytes && !has_ended {
            match download.frame().await.transpose()? {
                Some(frame) => body.extend_from_slice(frame.data_ref().map_or(&[], |data| data)),
                None => has_ended = true,
            }
        }
        download.discard();
        charge(0, body.len());
        Ok(Sample { head, body: body.into(), has_ended, place, scope: reply.scope })
    }
}

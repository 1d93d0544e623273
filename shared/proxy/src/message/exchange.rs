//! One client request, held so that it can be sent upstream once or several times.

use std::any::Any;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::header::{
    AUTHORIZATION, CONNECTION, COOKIE, EXPECT, HOST, MAX_FORWARDS, TE, TRANSFER_ENCODING, UPGRADE,
};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Response, StatusCode, Version};
use http_body_util::BodyExt;
use hyper::upgrade::OnUpgrade;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::body::{self, Body, RequestBody};
use super::deadline::{Deadline, Limit};
use super::upload::{Recording, Upload};
use super::window::Window;
use super::{connection_auth, grpc, headers, hop};
use crate::{Error, Fault};
use fareway_formats::wire;

/// A gRPC client normally cancels its own call at the deadline, and is given this long to.
const DEADLINE_GRACE: Duration = Duration::from_millis(100);

/// Holds a bound client's upstream connections, whose type is the sending side's own affair.
pub(crate) type Binding = OnceLock<Arc<dyn Any + Send + Sync>>;

/// What an exchange needs of the connection that its request came on.
pub trait Requester: Send + Sync {
    /// The binding that lasts as long as the connection, if there is one or `bind` makes one.
    fn binding(&self, bind: bool) -> Option<Arc<Binding>>;

    /// Passes on an informational response.
    fn send_interim(&self, status: StatusCode, headers: HeaderMap);
}

/// A request with its hop-by-hop headers removed.
pub struct Exchange {
    /// The head that each attempt starts from. Its version is the client's.
    pub head: Parts,
    body: Option<Arc<Mutex<Recording>>>,
    pub(crate) client: Option<Arc<dyn Requester>>,
    pub(crate) upgrade: Option<OnUpgrade>,
    pub(crate) binding: Option<Arc<Binding>>,
    is_grpc: bool,
    /// When a gRPC client gives up.
    deadline: Option<Instant>,
}

impl Exchange {
    /// Takes over a client's request. Headers that `unwanted` names are dropped too.
    pub fn new(
        request: Request<impl RequestBody>,
        client: impl Into<Arc<dyn Requester>>,
        unwanted: impl Fn(&HeaderName) -> bool,
    ) -> Self {
        let (client, is_grpc) = (client.into(), grpc::is_call(&request));
        let (mut head, source) = request.into_parts();
        let headers = &mut head.headers;
        let timeout = is_grpc.then(|| grpc::read_timeout(headers)).flatten();
        let deadline = timeout.and_then(|timeout| Instant::now().checked_add(timeout));
        let protocols = headers
            .get(UPGRADE)
            .filter(|_| headers::has_token(headers, CONNECTION, "upgrade"))
            // Past an upgrade to cleartext HTTP/2, requests would bypass every check here.
            .filter(|_| !headers::has_token(headers, UPGRADE, "h2c"))
            .cloned();
        let upgrade = head.extensions.remove::<OnUpgrade>().filter(|_| protocols.is_some());
        let takes_trailers = headers::has_token(headers, TE, "trailers");
        hop::strip(headers, unwanted);
        if let (Some(protocols), Some(_)) = (protocols, &upgrade) {
            headers.insert(CONNECTION, HeaderValue::from_static("Upgrade"));
            headers.insert(UPGRADE, protocols);
        } else if takes_trailers {
            headers.insert(CONNECTION, HeaderValue::from_static("TE"));
            headers.insert(TE, HeaderValue::from_static("trailers"));
        }
        let authenticates = connection_auth::is_used(headers);
        let binding = match head.version {
            // One HTTP/2 connection may carry several users' requests, so each is bound alone.
            Version::HTTP_2 => authenticates.then(Arc::default),
            _ => client.binding(authenticates),
        };
        let has_body = !source.is_end_stream();
        if head.version == Version::HTTP_2 {
            from_http2(&mut head, has_body && source.size_hint().exact().is_none());
        }
        let broke_off = |error| Error::caused(Fault::BadRequest, "the request broke off", &error);
        let window = head.extensions.remove::<Arc<Window>>();
        let body = has_body.then(|| Recording::new(Body::new(source.map_err(broke_off)), window));
        Self { head, body, client: Some(client), upgrade, binding, is_grpc, deadline }
    }

    /// A request of the program's own making.
    pub fn internal(method: Method, content: Bytes) -> Self {
        let (mut head, ()) = Request::new(()).into_parts();
        head.method = method;
        let agent = concat!("fareway/", env!("CARGO_PKG_VERSION"));
        head.headers.insert(http::header::USER_AGENT, HeaderValue::from_static(agent));
        let body = (!content.is_empty()).then(|| Recording::new(body::full(content), None));
        Self {
            head,
            body,
            client: None,
            upgrade: None,
            binding: None,
            is_grpc: false,
            deadline: None,
        }
    }

    /// A gRPC call of the program's own making, with an empty message.
    pub fn internal_call() -> Self {
        let mut exchange = Self::internal(Method::POST, Bytes::from_static(&[0; 5]));
        let headers = &mut exchange.head.headers;
        headers.insert(http::header::CONTENT_TYPE, HeaderValue::from_static(grpc::MEDIA_TYPE));
        headers.insert(TE, HeaderValue::from_static("trailers"));
        exchange.is_grpc = true;
        exchange
    }

    /// The start of the body: about `wanted` bytes, or what comes in this `long`. It is still sent whole.
    pub async fn peek_body(&self, wanted: usize, long: Duration) -> Vec<u8> {
        let Some(body) = &self.body else { return Vec::new() };
        Recording::peek(body, wanted, long).await
    }

    /// Counts this hop against `Max-Forwards`, and answers if the request may go no further.
    pub fn apply_max_forwards(&mut self) -> Option<Response<Body>> {
        if !matches!(self.head.method, Method::OPTIONS | Method::TRACE) {
            return None;
        }
        let header = self.head.headers.get_mut(MAX_FORWARDS)?;
        match header.to_str().ok()?.parse::<u64>().ok()?.checked_sub(1) {
            Some(left) => *header = left.into(),
            None if self.head.method == Method::OPTIONS => return Some(Response::default()),
            None => {
                // Headers are left out of the echo, since they may hold credentials.
                let echo = format!("TRACE {} {:?}\r\n\r\n", self.head.uri, self.head.version);
                return Some(body::respond(StatusCode::OK, "message/http", echo));
            }
        }
        None
    }

    /// The request's path and query.
    pub fn target(&self) -> &str {
        self.head.uri.path_and_query().map_or("/", |target| target.as_str())
    }

    /// Whether its client has used [`connection_auth`], and so must keep to one server.
    pub fn is_bound(&self) -> bool {
        self.binding.is_some()
    }

    /// Whether it is a gRPC call.
    pub fn is_grpc(&self) -> bool {
        self.is_grpc
    }

    /// The programs' own requests all bear repeating, whatever their method.
    pub(crate) fn is_idempotent(&self) -> bool {
        self.head.method.is_idempotent() || self.client.is_none()
    }

    /// Whether all that has been read of its body could be sent again.
    pub(crate) fn is_body_at_hand(&self) -> bool {
        self.body.as_ref().is_none_or(|body| body.lock().is_whole())
    }

    /// Whether the request only reads, so that two attempts at once do no harm.
    pub fn only_reads(&self) -> bool {
        self.head.method.is_safe() && self.body.is_none() && self.upgrade.is_none()
    }

    /// Whether the request has a cookie or a password.
    pub fn is_private(&self) -> bool {
        self.head.headers.keys().any(|name| name == COOKIE || name == AUTHORIZATION)
    }

    /// Whether the request has a body, whose upload is part of the time to an answer.
    pub fn has_body(&self) -> bool {
        self.body.is_some()
    }

    pub(crate) fn is_chunked(&self) -> bool {
        self.head.headers.contains_key(TRANSFER_ENCODING)
    }

    /// Whether the request can be sent again whatever an attempt has read of it, at little cost.
    pub fn is_replayable(&self) -> bool {
        let is_small = |body: &Arc<Mutex<Recording>>| {
            body.lock().is_small() && !self.head.headers.contains_key(EXPECT)
        };
        self.upgrade.is_none() && self.body.as_ref().is_none_or(is_small)
    }

    /// How long a server has had the whole request, if it was `sent` then. An upload goes at the
    /// client's pace, and is left out. `None` until it has ended.
    pub fn waited(&self, sent: Instant, now: Instant) -> Option<Duration> {
        let uploaded = self.body.as_ref().map_or(Some(sent), |body| body.lock().completed())?;
        Some(now.saturating_duration_since(sent.max(uploaded)))
    }

    /// Whether its body may be too large to be sent again.
    pub(crate) fn may_be_large(&self) -> bool {
        self.body.as_ref().is_some_and(|body| !body.lock().is_small())
    }

    /// One attempt's reading of the body, which waits for any `go_ahead`.
    pub(crate) fn upload(&self, go_ahead: Option<Arc<Notify>>) -> Upload {
        self.body.as_ref().map(|body| Upload::start(body, go_ahead)).unwrap_or_default()
    }

    /// How the client's body broke off, if it has.
    pub(crate) fn upload_error(&self) -> Option<Error> {
        self.body.as_ref()?.lock().error()
    }

    /// What is left of a gRPC call's time.
    pub(crate) fn time_left(&self) -> Option<Duration> {
        self.deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()))
    }

    /// The deadline of an attempt whose server may be silent for this `long`.
    pub(crate) fn deadline(&self, long: Duration) -> Deadline {
        let due = self.deadline.and_then(|deadline| deadline.checked_add(DEADLINE_GRACE));
        let limit = if self.is_grpc { Limit::Call(due) } else { Limit::Silence(long) };
        Deadline::new(limit, self.body.clone())
    }
}

impl Drop for Exchange {
    fn drop(&mut self) {
        headers::recycle(std::mem::take(&mut self.head.headers));
    }
}

/// Says in HTTP/1.1's terms what HTTP/2 says in its own (RFC 9113, section 8).
fn from_http2(head: &mut Parts, length_unknown: bool) {
    if let Some(authority) = head.uri.authority() {
        head.headers.insert(HOST, wire::value(authority.to_string()));
    }
    let crumbs: Vec<&[u8]> = head.headers.get_all(COOKIE).iter().map(|v| v.as_bytes()).collect();
    if let (2.., Ok(cookie)) = (crumbs.len(), HeaderValue::from_bytes(&crumbs.join(&b"; "[..]))) {
        head.headers.insert(COOKIE, cookie);
    }
    if length_unknown {
        head.headers.insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
    }
}

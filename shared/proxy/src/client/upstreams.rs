//! Sends a request to a server, on a kept connection where there is one.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::header::{HOST, MAX_FORWARDS, PROXY_AUTHORIZATION};
use http::{HeaderMap, Response, StatusCode};
use parking_lot::Mutex;
use tokio::time::timeout;

use super::bound::BoundPool;
use super::http2::{self, Greeting, Refusal};
use super::pool::ConnectionPool;
use super::session::Session;
use super::target::Target;
use super::{Changes, Download, http1};
use crate::message::notes::Notes;
use crate::transport::Versions;
use crate::{Connector, Destination, Error, Exchange, Fault, Parent, body};
use fareway_formats::address::{BaseUrl, Scope};

/// A server may close a kept connection just as it is reused. A request that cannot be repeated
/// therefore takes only a connection that has been idle for less than any usual server timeout.
const FRESH: Duration = Duration::from_millis(900);
/// What a probe asks for. Every web server is asked for it daily, and few build a page for it.
const PROBE_PATH: &str = "/robots.txt";
/// The most times that one attempt is sent again, since its connection had closed or had no room for it.
const MAX_RESENDS: u32 = 8;
/// How long a request waits to share connections that others are opening, before it opens its own.
const OPENING_WAIT: Duration = Duration::from_millis(500);

/// A server's answer.
pub struct Reply {
    /// The response, with its hop-by-hop headers still in place.
    pub response: Response<Download>,
    /// The space that the server's address is in.
    pub scope: Scope,
    /// How much of the wait went into opening a connection.
    pub connecting: Duration,
}

/// One worker's way to servers. Clones share the pool.
#[derive(Clone)]
pub struct Upstreams {
    connector: Arc<Connector>,
    /// Next to never contended: only this worker's requests, and control messages, use it.
    pool: Arc<Mutex<ConnectionPool>>,
}

impl Upstreams {
    /// Starts with an empty pool.
    pub fn new(connector: Connector) -> Self {
        Self { connector: Arc::new(connector), pool: Arc::new(ConnectionPool::for_worker().into()) }
    }

    /// How connections are opened.
    pub fn connector(&self) -> &Connector {
        &self.connector
    }

    /// Sends the exchange's request for `target`, with the changes that `adjust` makes to its
    /// headers. If a kept connection turns out closed, a new one is tried where that is safe.
    pub async fn send(
        &self,
        to: &Destination,
        target: &str,
        exchange: &Exchange,
        adjust: impl Fn(&mut Changes<'_>),
    ) -> Result<Reply, Error> {
        let noted = Notes::of(&exchange.head.extensions).map(|notes| notes.begin_attempt(to.url()));
        let reply = self.attempt(to, target, exchange, adjust).await;
        if let Some(noted) = noted {
            noted.end(reply.as_ref().map(|reply| (reply.response.status(), reply.connecting)));
        }
        reply
    }

    async fn attempt(
        &self,
        to: &Destination,
        target: &str,
        exchange: &Exchange,
        adjust: impl Fn(&mut Changes<'_>),
    ) -> Result<Reply, Error> {
        let mut versions = if exchange.is_grpc() { Versions::Http2 } else { Versions::Http1 };
        let relay = self.connector.relay(to, versions);
        let target = Target::new(exchange, target, relay.map(|_| to.dialled()))?;
        if versions == Versions::Http1 && self.may_negotiate(to, exchange, &target) {
            versions = Versions::Either;
        }
        let limits = self.connector.timeouts_for(to);
        let (mut resends, mut may_reuse) = (0, true);
        loop {
            let kept = if may_reuse { self.reuse(to, exchange, versions).await } else { None };
            let is_reused = kept.is_some();
            let (mut session, connecting) = match kept {
                Some(session) => (Box::new(session), Duration::ZERO),
                // Boxed, as this future is large and seldom needed.
                None => Box::pin(self.connect(to, exchange, versions)).await?,
            };
            let headers = {
                let mut changes = Changes::to(&exchange.head.headers);
                adjust(&mut changes);
                if !changes.has(HOST) {
                    changes.set(HOST, to.origin.host_header());
                }
                if let Some(credentials) = relay.and_then(|parent| parent.authorization.clone()) {
                    changes.set(PROXY_AUTHORIZATION, credentials);
                }
                changes.to_map()
            };
            let (error, refusal) = match session.send(exchange, &target, headers, to, limits).await
            {
                Ok(response) if relay.is_some() && response.status() == 407 => {
                    // The parent may only have passed this on, so the request is not known unsent.
                    return Err(Error {
                        fault: Fault::Protocol,
                        ..Parent::refusal(407, &to.origin)
                    });
                }
                Ok(response) => {
                    let scope = session.scope();
                    let response = Download::wrap(response, session, exchange.is_grpc());
                    return Ok(Reply { response, scope, connecting });
                }
                Err(failure) => failure,
            };
            let is_stale = is_reused && matches!(error.fault, Fault::Terminated | Fault::Refused);
            if !(is_stale || refusal.is_some())
                || resends == MAX_RESENDS
                || !exchange.may_repeat(error.fault.into())
            {
                return Err(error);
            }
            if refusal == Some(Refusal::NeedsHttp1) && versions == Versions::Either {
                versions = Versions::Http1;
            }
            resends += 1;
            // Another stream may do, once. A connection that has closed has siblings of its age.
            may_reuse = refusal.is_some() && resends == 1;
        }
    }

    /// Closes the unused connections to `to`. After a change of network they are all dead, and
    /// nothing says so.
    pub fn close_idle(&self, to: &Destination) {
        self.pool.lock().forget(to);
    }

    /// Asks the server of `base` whether it is alive. Any answer will do, and only its head is
    /// returned. With no hops left, a server agent of any release answers it itself.
    pub async fn ping(
        &self,
        to: &Destination,
        base: &BaseUrl,
        headers: HeaderMap,
    ) -> Result<Response<()>, Error> {
        let target = &base.join(PROBE_PATH);
        // A parent proxy must pass it on.
        let hops = u32::from(self.connector.relay(to, Versions::Http1).is_some());
        let mut exchange = Exchange::internal(http::Method::OPTIONS, Bytes::new());
        exchange.head.headers.extend(headers);
        exchange.head.headers.insert(MAX_FORWARDS, hops.into());
        Ok(self.send(to, target, &exchange, |_| ()).await?.response.map(Download::discard))
    }

    /// Fetches a document of at most `limit` bytes. Any status but 200 is an error.
    pub async fn get(&self, to: &Destination, target: &str, limit: usize) -> Result<Bytes, Error> {
        let exchange = Exchange::internal(http::Method::GET, Bytes::new());
        let response = self.send(to, target, &exchange, |_| ()).await?.response;
        if response.status() != StatusCode::OK {
            let cause = format!("{}{target} answered {}", to.origin, response.status());
            return Err(Error::new(Fault::Protocol, cause));
        }
        body::collect(response.into_body(), limit).await
    }

    /// Whether to offer HTTP/2, which must not be slower than HTTP/1 would be.
    fn may_negotiate(&self, to: &Destination, exchange: &Exchange, target: &Target) -> bool {
        let is_far = || self.pool.lock().is_far_by_http2(to);
        to.origin.is_tls()
            && http2::can_carry(exchange, target)
            && (http2::has_memory() || is_far() == Some(false))
            && !(exchange.may_be_large() && is_far() == Some(true))
    }

    async fn reuse(
        &self,
        to: &Destination,
        exchange: &Exchange,
        versions: Versions,
    ) -> Option<Session> {
        if versions != Versions::Http1 {
            let leased = self.lease(to, exchange);
            if leased.is_some() || versions == Versions::Http2 {
                return leased;
            }
        }
        let connection = match &exchange.binding {
            Some(binding) => Box::pin(BoundPool::of(binding, to).take()).await,
            None => self.pool.lock().take(to, (!exchange.is_idempotent()).then_some(FRESH)),
        };
        let connection = connection.filter(|kept| !(kept.is_http10 && exchange.is_chunked()))?;
        Some(self.http1_session(connection, to, exchange))
    }

    fn lease(&self, to: &Destination, exchange: &Exchange) -> Option<Session> {
        Some(Session::http2(self.pool.lock().lease(to)?, exchange, self.connector.timeouts_for(to)))
    }

    fn http1_session(
        &self,
        connection: http1::Connection,
        to: &Destination,
        exchange: &Exchange,
    ) -> Session {
        match exchange.binding.as_ref().map(|binding| BoundPool::of(binding, to)) {
            Some(bound) => Session::Http1 { connection, pool: bound.pool, to: bound.to },
            None => Session::Http1 { connection, pool: self.pool.clone(), to: to.clone() },
        }
    }

    /// A session on a new connection, and the time that it took.
    async fn connect(
        &self,
        to: &Destination,
        exchange: &Exchange,
        versions: Versions,
    ) -> Result<(Box<Session>, Duration), Error> {
        let start = Instant::now();
        let will_be_shared = versions == Versions::Http2
            || versions == Versions::Either && self.pool.lock().is_far_by_http2(to) == Some(false);
        let turn = match will_be_shared {
            true => timeout(OPENING_WAIT, self.await_turn(to, exchange)).await.ok(),
            false => None,
        };
        let session = match turn {
            Some(Err(shared)) => shared,
            Some(Ok(greeting)) => self.open(to, exchange, versions, Some(greeting)).await?,
            None => self.open(to, exchange, versions, None).await?,
        };
        Ok((session, start.elapsed()))
    }

    /// The right to open a connection, or else a stream on one that another request has opened.
    async fn await_turn(
        &self,
        to: &Destination,
        exchange: &Exchange,
    ) -> Result<Greeting, Box<Session>> {
        loop {
            let turn = self.pool.lock().begin_opening(to);
            match turn {
                Ok(greeting) => return Ok(greeting),
                Err(mut opening) => drop(opening.changed().await),
            }
            self.lease(to, exchange).map(Box::new).map_or(Ok(()), Err)?;
        }
    }

    async fn open(
        &self,
        to: &Destination,
        exchange: &Exchange,
        versions: Versions,
        greeting: Option<Greeting>,
    ) -> Result<Box<Session>, Error> {
        let opened = match self.connector.open(to, versions).await {
            // This process is out of descriptors. Unused connections close as their tasks next run.
            Err(error) if error.fault == Fault::Overloaded && self.pool.lock().close_unused() => {
                tokio::task::yield_now().await;
                self.connector.open(to, versions).await?
            }
            opened => opened?,
        };
        let limits = *self.connector.timeouts_for(to);
        if !opened.is_http2 {
            let connection = http1::Connection::start(opened, limits).await?;
            return Ok(self.http1_session(connection, to, exchange).into());
        }
        let connection = http2::Connection::start(opened, greeting).await?;
        let lease = connection.lease();
        self.pool.lock().share(to, connection);
        Ok(Session::http2(lease, exchange, &limits).into())
    }
}

//! What one request has of a connection, in either version of HTTP.

use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use http::{HeaderMap, Response};
use hyper::body::{Body as _, Incoming};
use parking_lot::Mutex;

use super::http1::{self, Phase};
use super::http2::{Lease, Refusal};
use super::pool::ConnectionPool;
use super::target::Target;
use crate::message::deadline::Deadline;
use crate::{Destination, Error, Exchange, Timeouts};
use fareway_formats::address::Scope;

pub(super) enum Session {
    /// A whole connection, and the pool that it goes back to.
    Http1 { connection: http1::Connection, pool: Arc<Mutex<ConnectionPool>>, to: Destination },
    /// A stream, and how long its body may be silent.
    Http2 { lease: Lease, deadline: Deadline, idle: Duration },
}

impl Session {
    pub(super) fn http2(lease: Lease, exchange: &Exchange, limits: &Timeouts) -> Self {
        Self::Http2 { lease, deadline: exchange.deadline(limits.response), idle: limits.idle }
    }

    /// The space that the server's address is in.
    pub(super) fn scope(&self) -> Scope {
        match self {
            Self::Http1 { connection, .. } => connection.scope,
            Self::Http2 { lease, .. } => lease.scope,
        }
    }

    /// Sends one attempt of `exchange`, and waits for the head of the response.
    pub(super) async fn send(
        &mut self,
        exchange: &Exchange,
        target: &Target,
        headers: HeaderMap,
        to: &Destination,
        limits: &Timeouts,
    ) -> Result<Response<Incoming>, (Error, Option<Refusal>)> {
        let response = match self {
            Self::Http1 { connection, .. } => connection
                .send(exchange, target, headers, to, limits)
                .await
                .map_err(|e| (e, None))?,
            Self::Http2 { lease, deadline, .. } => {
                Box::pin(lease.send(exchange, target, headers, to, deadline)).await?
            }
        };
        self.on_progress(response.body());
        Ok(response)
    }

    /// Notes that the server has sent a head or a frame, and that this much of the `body` is left.
    pub(super) fn on_progress(&mut self, body: &Incoming) {
        if let Self::Http2 { lease, deadline, idle } = self {
            deadline.on_progress(*idle);
            lease.window.holds_at_most(body.size_hint().exact().unwrap_or(u64::MAX));
        }
    }

    /// Call this whenever the body has nothing yet. It completes with what the server did wrong.
    pub(super) fn poll_expired(&mut self, cx: &mut Context<'_>) -> Poll<String> {
        let Self::Http2 { lease, deadline, .. } = self else { return Poll::Pending };
        lease.window.holds_at_most(0);
        deadline.poll_expired(cx)
    }

    /// Whether the connection has been closed for its silence.
    pub(super) fn has_timed_out(&self) -> bool {
        matches!(self, Self::Http1 { connection, .. } if connection.has_timed_out())
    }

    /// Leaves the connection to the tunnel that it has become.
    pub(super) fn hand_over(self) {
        if let Self::Http1 { connection, .. } = self {
            connection.enter(Phase::HandedOver);
        }
    }

    /// Ends a session whose response has come whole. Only then may its connection be used again.
    pub(super) fn finish(self) {
        if let Self::Http1 { connection, pool, to } = self {
            pool.lock().put(to, connection);
        }
    }
}

//! Counts requests and bytes, apart for client agents and plain clients, and keeps their rates.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use bytes::Bytes;
use fareway_shared::control::Load;
use fareway_shared::proxy::{Body, Error};
use hyper::body::{Frame, SizeHint};
use parking_lot::Mutex;

use crate::agent::Agent;

/// What the rates are taken over.
const WINDOW: Duration = Duration::from_secs(1);

/// Amounts a second.
#[derive(Clone, Copy, Default)]
pub(crate) struct Rates {
    pub(crate) requests: f64,
    /// Everything written to clients, heads included.
    pub(crate) bytes: f64,
}

#[derive(Default)]
pub(crate) struct Meter {
    /// Each for plain clients and then for client agents.
    requests: [AtomicU64; 2],
    bytes: [AtomicU64; 2],
    /// The time, requests and bytes at each tick of the window.
    history: Mutex<VecDeque<(Instant, u64, u64)>>,
}

impl Meter {
    pub(crate) fn count_request(&self, routed: bool) {
        self.requests[usize::from(routed)].fetch_add(1, Relaxed);
    }

    /// The load so far from client agents, or else from plain clients.
    pub(crate) fn total(&self, routed: bool) -> Load {
        let kind = usize::from(routed);
        Load { requests: self.requests[kind].load(Relaxed), bytes: self.bytes[kind].load(Relaxed) }
    }

    pub(crate) fn on_tick(&self, now: Instant, bytes_sent: u64) {
        let mut history = self.history.lock();
        history.push_back((
            now,
            self.total(true).requests + self.total(false).requests,
            bytes_sent,
        ));
        while history.get(1).is_some_and(|(at, ..)| now >= *at + WINDOW) {
            history.pop_front();
        }
    }

    pub(crate) fn rates(&self) -> Rates {
        let history = self.history.lock();
        let (Some(old), Some(new)) = (history.front(), history.back()) else {
            return Rates::default();
        };
        let seconds = (new.0 - old.0).max(WINDOW).as_secs_f64();
        Rates {
            requests: (new.1 - old.1) as f64 / seconds,
            bytes: (new.2 - old.2) as f64 / seconds,
        }
    }
}

/// A response's body, counted as it goes.
pub(crate) struct Metered {
    body: Body,
    agent: Arc<Agent>,
    routed: bool,
}

impl Metered {
    pub(crate) fn wrap(body: Body, agent: &Arc<Agent>, routed: bool) -> Body {
        Body::new(Self { body, agent: agent.clone(), routed })
    }
}

impl hyper::body::Body for Metered {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Error>>> {
        let frame = ready!(Pin::new(&mut self.body).poll_frame(cx));
        if let Some(data) = frame.iter().flatten().find_map(Frame::data_ref) {
            self.agent.meter.bytes[usize::from(self.routed)].fetch_add(data.len() as u64, Relaxed);
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

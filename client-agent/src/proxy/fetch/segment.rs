//! The part of a download that one replica carries, and how fast it goes.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use bytes::Bytes;
use fareway_proxy::{BodyClock, Download, Error, LARGE_BYTES, grpc};
use fareway_routing::{Failure, Outcome, Pending};
use http::StatusCode;
use hyper::body::{Body, Frame};

use crate::site::{Attempt, AttemptHandle};

/// A smaller segment ends too soon to show its replica's rate.
const MIN_TIMED_BYTES: u64 = LARGE_BYTES / 2;
/// The replica set the pace, and not the client, if more than this part of the time went in waiting
/// for it.
pub(super) const REPLICA_BOUND_PART: f64 = 0.5;

/// Whether a status says that the replica is in trouble, whatever the request.
pub(super) fn is_failure(status: StatusCode) -> bool {
    matches!(status.as_u16(), 500 | 502..=504)
}

/// Bytes received, and the time spent waiting for them. Time spent waiting for the client to
/// read is left out: that says nothing about the replica.
#[derive(Clone, Copy, Default)]
pub(super) struct Progress {
    pub(super) bytes: u64,
    pub(super) waited: Duration,
}

impl Progress {
    /// Bytes a second.
    pub(super) fn rate(self) -> f64 {
        self.bytes as f64 / self.waited.as_secs_f64().max(1e-6)
    }

    pub(super) fn since(self, earlier: Self) -> Self {
        Self {
            bytes: self.bytes - earlier.bytes,
            waited: self.waited.saturating_sub(earlier.waited),
        }
    }
}

pub(super) struct Segment {
    pub(super) attempt: Attempt,
    pub(super) body: Download,
    /// How long the replica took before this body, if that says anything of its speed.
    before: Option<Duration>,
    pub(super) load: Option<Load>,
    clock: BodyClock,
    bytes: u64,
    started: Instant,
}

/// A place among a replica's large transfers.
pub(super) struct Load {
    attempt: AttemptHandle,
    pending: Pending,
    /// Bytes a second, if the replica was what limited it. The router is told on drop.
    pub(super) rate: Option<f64>,
}

impl Load {
    pub(super) fn start(attempt: &Attempt) -> Option<Self> {
        Some(Self { pending: attempt.start_transfer()?, attempt: attempt.handle(), rate: None })
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.attempt.finish_transfer(&self.pending, self.rate);
    }
}

impl Segment {
    pub(super) fn new(attempt: Attempt, before: Option<Duration>, body: Download) -> Self {
        let is_large = body.size_hint().lower() >= MIN_TIMED_BYTES;
        Self {
            load: is_large.then(|| Load::start(&attempt)).flatten(),
            clock: BodyClock::new(&body),
            attempt,
            body,
            before,
            bytes: 0,
            started: Instant::now(),
        }
    }

    pub(super) fn poll_frame(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Error>>> {
        let polled = Pin::new(&mut self.body).poll_frame(cx);
        self.clock.on_poll(&polled, &self.body);
        if let Poll::Ready(Some(Ok(frame))) = &polled {
            self.bytes += frame.data_ref().map_or(0, |data| data.len() as u64);
            let code = frame.trailers_ref().and_then(grpc::Code::read);
            if let Some(code) = code.filter(|_| self.attempt.site.is_counted()) {
                for answers in [&self.attempt.site.answers, &self.attempt.replica.answers] {
                    answers.get().count(Some(code.status()));
                }
            }
            if code.is_some_and(|code| is_failure(code.status())) {
                self.attempt.end(Outcome::Failed(Failure::ErrorStatus));
            }
        }
        if self.clock.has_ended() {
            let seconds = self.before.and_then(|before| self.clock.work(before));
            self.attempt.end(Outcome::Completed(seconds));
            if self.progress().waited > self.started.elapsed().mul_f64(REPLICA_BOUND_PART) {
                self.report_rate();
            }
        }
        polled
    }

    /// Has its rate so far count as the replica's.
    pub(super) fn report_rate(&mut self) {
        let rate = self.progress().rate();
        self.load.iter_mut().for_each(|load| load.rate = Some(rate));
    }

    /// The seconds that the replica took to begin, if that says anything of its speed.
    pub(super) fn head_seconds(&self) -> Option<f64> {
        self.before.map(|before| before.as_secs_f64())
    }

    pub(super) fn age(&self) -> Duration {
        self.started.elapsed()
    }

    /// How long the next bytes have been awaited.
    pub(super) fn silence(&self) -> Duration {
        self.clock.silence()
    }

    pub(super) fn progress(&self) -> Progress {
        Progress { bytes: self.bytes, waited: self.clock.waited() }
    }
}

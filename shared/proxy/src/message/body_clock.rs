//! How long a server keeps its client waiting for a body.

use std::task::Poll;
use std::time::{Duration, Instant};

use hyper::body::Body;

/// From this size on, a body's transfer time matters beside the wait for its first byte.
pub const LARGE_BYTES: u64 = 64 * 1024;

/// Adds up the waits for a body's frames. Time spent waiting for the client to read is left out:
/// that says nothing about the server.
#[derive(Debug)]
pub struct BodyClock {
    is_large: bool,
    has_ended: bool,
    waited: Duration,
    waiting_since: Option<Instant>,
}

impl BodyClock {
    /// Starts before the first poll of `body`.
    pub fn new(body: &impl Body) -> Self {
        Self {
            is_large: body.size_hint().lower() >= LARGE_BYTES,
            has_ended: body.is_end_stream(),
            waited: Duration::ZERO,
            waiting_since: None,
        }
    }

    /// Notes what a poll of `body` gave.
    pub fn on_poll<F, E>(&mut self, polled: &Poll<Option<Result<F, E>>>, body: &impl Body) {
        let Poll::Ready(frame) = polled else {
            self.waiting_since.get_or_insert_with(Instant::now);
            return;
        };
        self.waited = self.waited();
        self.waiting_since = None;
        self.has_ended = frame.as_ref().is_none_or(|frame| frame.is_ok() && body.is_end_stream());
    }

    /// Whether the whole body has come.
    pub fn has_ended(&self) -> bool {
        self.has_ended
    }

    /// How long the next frame has been awaited.
    pub fn silence(&self) -> Duration {
        self.waiting_since.map_or(Duration::ZERO, |since| since.elapsed())
    }

    /// All the waiting so far.
    pub fn waited(&self) -> Duration {
        self.waited + self.silence()
    }

    /// The seconds that the server worked on an answer whose `head` took so long; `None` until the
    /// body has ended. A large file goes at the network's pace, so only its head counts.
    pub fn work(&self, head: Duration) -> Option<f64> {
        let body = if self.is_large { Duration::ZERO } else { self.waited };
        self.has_ended.then(|| (head + body).as_secs_f64())
    }
}

//! The part of a download that one replica carries, and how fast it goes.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use bytes::Bytes;
use fareway_shared::proxy::{Download, Error};
use hyper::body::{Body, Frame};

use crate::site::{LARGE_BYTES, Ticket};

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

pub(super) struct Leg {
    pub(super) ticket: Ticket,
    pub(super) body: Download,
    /// Its place among the replica's large transfers, if it is one.
    place: Option<u32>,
    progress: Progress,
    waiting_since: Option<Instant>,
    started: Instant,
    /// Whether it is being given up for its slowness, which must then count against the replica.
    pub(super) crawled: bool,
}

impl Leg {
    pub(super) fn new(ticket: Ticket, body: Download) -> Self {
        let place = (body.size_hint().lower() >= LARGE_BYTES / 2).then(|| ticket.start_transfer());
        let (progress, started) = (Progress::default(), Instant::now());
        Self { ticket, body, place, progress, waiting_since: None, started, crawled: false }
    }

    pub(super) fn poll_frame(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Error>>> {
        let polled = Pin::new(&mut self.body).poll_frame(cx);
        match &polled {
            Poll::Pending => drop(self.waiting_since.get_or_insert_with(Instant::now)),
            Poll::Ready(frame) => {
                self.progress = self.progress();
                self.waiting_since = None;
                let data = frame.iter().flatten().filter_map(Frame::data_ref);
                self.progress.bytes += data.map(|data| data.len() as u64).sum::<u64>();
            }
        }
        polled
    }

    /// How long the next bytes have been awaited.
    pub(super) fn silence(&self) -> Duration {
        self.waiting_since.map_or(Duration::ZERO, |since| since.elapsed())
    }

    pub(super) fn progress(&self) -> Progress {
        Progress { waited: self.progress.waited + self.silence(), ..self.progress }
    }
}

impl Drop for Leg {
    fn drop(&mut self) {
        let Some(place) = self.place else { return };
        let progress = self.progress();
        let replica_set_the_pace = progress.waited > self.started.elapsed() / 2;
        let is_telling = self.crawled || self.body.is_end_stream() && replica_set_the_pace;
        self.ticket.finish_transfer(place, is_telling.then(|| progress.rate()));
    }
}

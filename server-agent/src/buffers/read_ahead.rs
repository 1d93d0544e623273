//! A response's body, which a task reads into a spool once its client has proved slow.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use bytes::Bytes;
use fareway_proxy::{Body, Error, Fault};
use hyper::body::{Body as _, Frame, SizeHint};
use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use super::spool::{Disk, Spool};

/// The most of one response that is on disk at once.
const MAX_BYTES: u64 = 64 * 1024 * 1024;
/// A body is read ahead once its client has kept it waiting for this long in all, and stays so
/// until the client has caught up. So a quick client costs no disk.
const PATIENCE: Duration = Duration::from_millis(100);
/// How long reading ahead rests after it has met a bound.
const REST: Duration = Duration::from_secs(2);

type Polled = Option<Result<Frame<Bytes>, Error>>;

/// The client gets what is in the spool, then `next`, and then the rest of the source.
struct Shared {
    /// `None` once it has ended, which frees the backend's connection.
    source: Option<Body>,
    spool: Spool,
    /// What could not be spooled: data past a bound, trailers or an error.
    next: Polled,
    /// Whether the task is reading the source. The client takes that over once it has caught up.
    is_ahead: bool,
    /// Since when the client has not asked for more; `None` while it awaits the source.
    away_since: Option<Instant>,
    /// How long it was away before that.
    away: Duration,
    task: Option<Waker>,
}

pub(crate) struct ReadAhead {
    shared: Arc<Mutex<Shared>>,
    _task: AbortOnDropHandle<()>,
}

impl ReadAhead {
    /// `source`, read ahead when need be.
    pub(crate) fn wrap(source: Body, disk: &Arc<Disk>) -> Body {
        if disk.is_off() {
            return source;
        }
        let shared = Arc::new(Mutex::new(Shared {
            source: Some(source),
            spool: Spool::new(disk.clone()),
            next: None,
            is_ahead: false,
            away_since: Some(Instant::now()),
            away: Duration::ZERO,
            task: None,
        }));
        let task = AbortOnDropHandle::new(tokio::spawn(read_ahead(shared.clone())));
        Body::new(Self { shared, _task: task })
    }
}

async fn read_ahead(shared: Arc<Mutex<Shared>>) {
    while shared.lock().source.is_some() {
        tokio::time::sleep(PATIENCE).await;
        std::future::poll_fn(|cx| shared.lock().poll_client_served(cx)).await;
        if shared.lock().begin_if_slow() {
            std::future::poll_fn(|cx| shared.lock().poll_fill(cx)).await;
            if shared.lock().is_at_bound() {
                tokio::time::sleep(REST).await;
            }
        }
    }
}

impl Shared {
    /// Sleeps for as long as the client awaits the source, so that an idle stream costs no timer.
    fn poll_client_served(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        self.task = self.away_since.is_none().then(|| cx.waker().clone());
        if self.away_since.is_none() { Poll::Pending } else { Poll::Ready(()) }
    }

    fn begin_if_slow(&mut self) -> bool {
        // The disk would gain nothing for a body whose end is out of its reach.
        let is_in_reach = self.size_hint().lower() <= MAX_BYTES;
        let away = self.away + self.away_since.map_or(Duration::ZERO, |since| since.elapsed());
        self.is_ahead = away >= PATIENCE && is_in_reach;
        self.is_ahead
    }

    fn is_at_bound(&self) -> bool {
        self.next.is_some() || self.spool.len() >= MAX_BYTES
    }

    fn poll_fill(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        self.task = Some(cx.waker().clone());
        self.spool_next();
        while self.is_ahead && self.source.is_some() && !self.is_at_bound() {
            self.next = ready!(self.poll_source(cx));
            self.spool_next();
        }
        self.is_ahead = false;
        Poll::Ready(())
    }

    fn spool_next(&mut self) {
        if let Some(data) = self.next.as_mut().and_then(|next| next.as_mut().ok()?.data_mut()) {
            self.spool.write(data);
            if data.is_empty() {
                self.next = None;
            }
        }
    }

    fn poll_source(&mut self, cx: &mut Context<'_>) -> Poll<Polled> {
        let Some(source) = &mut self.source else { return Poll::Ready(None) };
        let polled = ready!(Pin::new(&mut *source).poll_frame(cx));
        if !matches!(&polled, Some(Ok(frame)) if frame.is_data()) || source.is_end_stream() {
            self.source = None;
        }
        Poll::Ready(polled)
    }

    fn poll_for_client(&mut self, cx: &mut Context<'_>) -> Poll<Polled> {
        if let Some(read) = self.spool.read() {
            let lost = |error| Error::new(Fault::Incomplete, format!("reading a buffer: {error}"));
            return Poll::Ready(Some(read.map(Frame::data).map_err(lost)));
        }
        if self.next.is_some() {
            return Poll::Ready(self.next.take());
        }
        let away = self.away_since.take().map_or(Duration::ZERO, |since| since.elapsed());
        let has_caught_up = std::mem::take(&mut self.is_ahead);
        self.away = if has_caught_up { Duration::ZERO } else { self.away + away };
        let polled = self.poll_source(cx);
        if polled.is_ready() {
            self.away_since = Some(Instant::now());
            self.task.take().into_iter().for_each(Waker::wake);
        }
        polled
    }

    fn size_hint(&self) -> SizeHint {
        let next = match &self.next {
            Some(Ok(frame)) => frame.data_ref().map(|data| data.len() as u64),
            Some(Err(_)) => None,
            None => Some(0),
        };
        let rest = self.source.as_ref().map_or(Some(0), |source| source.size_hint().exact());
        next.zip(rest).map_or_else(SizeHint::default, |(next, rest)| {
            SizeHint::with_exact(self.spool.len() + next + rest)
        })
    }
}

impl hyper::body::Body for ReadAhead {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Polled> {
        self.shared.lock().poll_for_client(cx)
    }

    fn is_end_stream(&self) -> bool {
        let shared = self.shared.lock();
        shared.source.is_none() && shared.next.is_none() && shared.spool.len() == 0
    }

    fn size_hint(&self) -> SizeHint {
        self.shared.lock().size_hint()
    }
}

impl Drop for ReadAhead {
    fn drop(&mut self) {
        // At once, and not when the task is cleared away: the next request may want its connection.
        self.shared.lock().source = None;
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

    use http_body_util::{BodyExt, StreamBody};
    use tokio::time::sleep;

    use super::*;

    /// A body of 100 frames of 10 kB and then `end`, and the count of the frames taken from it.
    fn source(end: Polled) -> (Body, Arc<AtomicU8>) {
        let taken = Arc::new(AtomicU8::new(0));
        let counter = taken.clone();
        let frame = move |_| Ok(Frame::data(vec![counter.fetch_add(1, Relaxed); 10_000].into()));
        let frames = futures_util::stream::iter((0..100).map(frame).chain(end));
        (Body::new(StreamBody::new(frames)), taken)
    }

    fn disk(bytes: u64) -> Arc<Disk> {
        Arc::new(Disk::new(std::env::temp_dir(), bytes))
    }

    #[tokio::test(start_paused = true)]
    async fn a_slow_clients_body_is_read_to_the_bound_and_arrives_whole() {
        for (room, ahead) in [(2_000_000, 100), (200_000, 20), (0, 0)] {
            let (source, taken) = source(Some(Ok(Frame::trailers(Default::default()))));
            let body = ReadAhead::wrap(source, &disk(room));
            sleep(Duration::from_secs(10)).await;
            assert_eq!(taken.load(Relaxed), ahead);
            let all = body.collect().await.unwrap();
            assert!(all.trailers().is_some());
            assert!(all.to_bytes().into_iter().eq((0..100).flat_map(|n| [n; 10_000])));
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_body_that_broke_off_does_not_look_whole() {
        let (source, _) = source(Some(Err(Error::new(Fault::Incomplete, "cut"))));
        let body = ReadAhead::wrap(source, &disk(2_000_000));
        sleep(Duration::from_secs(1)).await;
        assert!(body.size_hint().exact().is_none() && body.collect().await.is_err());
    }
}

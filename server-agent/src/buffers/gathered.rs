//! A request's body, of which all or the start has been read into memory.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll};

use bytes::Bytes;
use fareway_proxy::{REPLAY_BYTES, RequestBody};
use http_body_util::BodyExt;
use hyper::body::{Body, Frame, SizeHint};

/// The bytes that all gathered bodies may still take.
pub(crate) struct Memory(AtomicU64);

impl Memory {
    pub(crate) fn new(bytes: u64) -> Self {
        Self(bytes.into())
    }

    fn take(&self, bytes: u64) -> bool {
        self.0.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(bytes)).is_ok()
    }
}

/// What has been read ahead. It is boxed, since most requests have no body.
struct Start {
    memory: Arc<Memory>,
    /// The bytes taken from `memory`, which are given back when the request ends.
    taken: u64,
    /// A copy, since a frame of one byte would keep a whole read buffer alive.
    data: Vec<u8>,
    /// What came next and could not be added: trailers, or data past a bound.
    next: Option<Frame<Bytes>>,
    has_ended: bool,
}

pub(crate) struct Gathered<B> {
    start: Option<Box<Start>>,
    rest: B,
}

impl<B: RequestBody + Unpin> Gathered<B> {
    /// The most bytes that are gathered of one body. One so small can also be sent again.
    pub(crate) const MAX_BYTES: usize = REPLAY_BYTES;

    pub(crate) fn new(body: B) -> Self {
        Self { start: None, rest: body }
    }

    /// Reads one more frame, and returns whether to go on. No frame is lost if this is cancelled.
    pub(crate) async fn gather_more(&mut self, memory: &Arc<Memory>) -> Result<bool, B::Error> {
        let frame = self.rest.frame().await.transpose()?;
        let start = self.start.get_or_insert_with(|| {
            let memory = memory.clone();
            Box::new(Start { memory, taken: 0, data: Vec::new(), next: None, has_ended: false })
        });
        match frame {
            None => start.has_ended = true,
            Some(frame)
                if frame.data_ref().is_some_and(|data| start.add(data, Self::MAX_BYTES)) =>
            {
                start.has_ended = self.rest.is_end_stream();
            }
            next => start.next = next,
        }
        Ok(!start.has_ended && start.next.is_none())
    }

    /// Its length, if all of it has been gathered and it has no trailers.
    pub(crate) fn whole_length(&self) -> Option<usize> {
        self.start.as_ref().filter(|start| start.has_ended).map(|start| start.data.len())
    }
}

impl Start {
    fn add(&mut self, data: &[u8], most: usize) -> bool {
        let length = self.data.len() + data.len();
        if length as u64 > self.taken {
            // Doubling keeps the copying linear.
            let room = length.max(2 * self.data.len()).min(most);
            if length > room || !self.memory.take(room as u64 - self.taken) {
                return false;
            }
            self.taken = room as u64;
            self.data.reserve_exact(room - self.data.len());
        }
        self.data.extend_from_slice(data);
        true
    }
}

impl Drop for Start {
    fn drop(&mut self) {
        self.memory.0.fetch_add(self.taken, Relaxed);
    }
}

impl<B: RequestBody + Unpin> RequestBody for Gathered<B> {}

impl<B: RequestBody + Unpin> Body for Gathered<B> {
    type Data = Bytes;
    type Error = B::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, B::Error>>> {
        if let Some(start) = &mut self.start {
            if !start.data.is_empty() {
                return Poll::Ready(Some(Ok(Frame::data(std::mem::take(&mut start.data).into()))));
            }
            if start.next.is_some() || start.has_ended {
                return Poll::Ready(start.next.take().map(Ok));
            }
        }
        Pin::new(&mut self.rest).poll_frame(cx)
    }

    fn is_end_stream(&self) -> bool {
        match &self.start {
            Some(start) if !start.data.is_empty() || start.next.is_some() => false,
            Some(start) if start.has_ended => true,
            _ => self.rest.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        let Some(start) = &self.start else { return self.rest.size_hint() };
        let rest = if start.has_ended { Some(0) } else { self.rest.size_hint().exact() };
        let next = start.next.as_ref().and_then(Frame::data_ref).map_or(0, Bytes::len);
        rest.map_or_else(SizeHint::default, |rest| {
            SizeHint::with_exact(rest + (start.data.len() + next) as u64)
        })
    }
}

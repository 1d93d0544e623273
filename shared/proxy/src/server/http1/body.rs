//! A response's body on its way out.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::Version;
use hyper::body::{Frame, SizeHint};
use parking_lot::Mutex;

use super::Wire;
use crate::server::state::Busy;
use crate::transport::transfers::{self, BUSY_CHUNK_BYTES, Transfer};
use crate::{Body, Error};

pub(super) struct ResponseBody {
    body: Body,
    wire: Arc<Mutex<Wire>>,
    version: Version,
    /// Held back for one turn, so that hyper first flushes what arrived before it.
    error: Option<Error>,
    _counted: (Busy, Transfer),
}

impl ResponseBody {
    pub(super) fn new(body: Body, busy: Busy, wire: Arc<Mutex<Wire>>, version: Version) -> Self {
        Self { body, wire, version, error: None, _counted: (busy, Transfer::start()) }
    }

    /// Waits until hyper has written what it was given. By itself it would fill its whole buffer.
    fn poll_room(&self, cx: &mut Context<'_>) -> Poll<()> {
        let mut wire = self.wire.lock();
        if wire.buffered < BUSY_CHUNK_BYTES / 2 {
            return Poll::Ready(());
        }
        wire.awaits_flush = Some(cx.waker().clone());
        Poll::Pending
    }
}

impl hyper::body::Body for ResponseBody {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Error>>> {
        if let Some(error) = self.error.take() {
            self.wire.lock().is_cut = self.version == Version::HTTP_10;
            return Poll::Ready(Some(Err(error)));
        }
        let is_busy = transfers::is_busy();
        if is_busy {
            ready!(self.poll_room(cx));
        }
        match ready!(Pin::new(&mut self.body).poll_frame(cx)) {
            Some(Err(error)) => {
                tracing::debug!("a response was cut short: {error}");
                self.error = Some(error);
                cx.waker().wake_by_ref();
                Poll::Pending
            }
            Some(Ok(frame)) if is_busy => {
                self.wire.lock().buffered += frame.data_ref().map_or(0, Bytes::len);
                Poll::Ready(Some(Ok(frame)))
            }
            frame => Poll::Ready(frame),
        }
    }

    fn is_end_stream(&self) -> bool {
        self.error.is_none() && self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

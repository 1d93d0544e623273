//! A body of no stated length that reports its size as it goes.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use fareway_proxy::{Body, Error};
use hyper::body::{Frame, SizeHint};

pub(super) struct Counted<F> {
    body: Body,
    bytes: u64,
    /// The count at which it next reports.
    next_report: u64,
    /// Takes the bytes so far, and whether they are all.
    report: F,
}

impl<F> Counted<F> {
    pub(super) fn new(body: Body, report: F) -> Self {
        Self { body, bytes: 0, next_report: 0, report }
    }
}

impl<F: Fn(u64, bool) + Unpin> hyper::body::Body for Counted<F> {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Error>>> {
        let frame = ready!(Pin::new(&mut self.body).poll_frame(cx));
        let data = frame.as_ref().and_then(|frame| frame.as_ref().ok()?.data_ref());
        self.bytes += data.map_or(0, |data| data.len() as u64);
        // On a full link the first body may take long to end, so each doubling is reported.
        if frame.is_none() || self.bytes > self.next_report {
            self.next_report = 2 * self.bytes;
            (self.report)(self.bytes, frame.is_none());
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

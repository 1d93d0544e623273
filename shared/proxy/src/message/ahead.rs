//! A body of which the start has been read, to be looked at, and is given again.

use std::collections::VecDeque;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use hyper::body::{Body as _, Frame};

use super::body::Body;
use crate::Error;

/// It states no length, which its reader has noted before.
#[derive(Default)]
pub(super) struct Ahead {
    frames: VecDeque<Result<Frame<Bytes>, Error>>,
    /// `None` once it has ended.
    rest: Option<Body>,
}

impl Ahead {
    pub(super) fn new(body: Body) -> Self {
        Self { frames: VecDeque::new(), rest: Some(body) }
    }

    pub(super) fn is_read(&self) -> bool {
        self.rest.as_ref().is_none_or(Body::is_end_stream)
    }

    /// Reads another frame, and returns its data. `None` if there is no more of that.
    pub(super) fn poll_more(&mut self, cx: &mut Context<'_>) -> Poll<Option<Bytes>> {
        let Some(rest) = &mut self.rest else { return Poll::Ready(None) };
        let frame = ready!(Pin::new(rest).poll_frame(cx));
        let data = frame.as_ref().and_then(|frame| frame.as_ref().ok()?.data_ref().cloned());
        self.rest.take_if(|_| data.is_none());
        self.frames.extend(frame);
        Poll::Ready(data)
    }
}

impl hyper::body::Body for Ahead {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Error>>> {
        match (self.frames.pop_front(), &mut self.rest) {
            (None, Some(rest)) => Pin::new(rest).poll_frame(cx),
            (frame, _) => Poll::Ready(frame),
        }
    }

    fn is_end_stream(&self) -> bool {
        self.frames.is_empty() && self.is_read()
    }
}

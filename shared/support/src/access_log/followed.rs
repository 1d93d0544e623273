//! A response's body, whose end completes its line.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use hyper::body::{Body as _, Frame, SizeHint};

use super::Entry;
use fareway_proxy::{Body, Error, grpc};

pub(super) struct Followed {
    body: Body,
    entry: Entry,
    has_ended: bool,
}

impl Followed {
    pub(super) fn new(body: Body, entry: Entry) -> Self {
        Self { body, entry, has_ended: false }
    }
}

impl hyper::body::Body for Followed {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Error>>> {
        let frame = ready!(Pin::new(&mut self.body).poll_frame(cx));
        self.has_ended = !matches!(&frame, Some(Ok(frame)) if frame.is_data());
        match &frame {
            Some(Ok(frame)) if let Some(data) = frame.data_ref() => {
                self.entry.story.lock().bytes += data.len() as u64;
            }
            Some(Ok(frame)) => {
                let code = frame.trailers_ref().and_then(grpc::Code::read);
                self.entry.line.grpc_status = code.map(grpc::Code::name);
            }
            Some(Err(error)) => self.entry.story.lock().error = Some(error.to_string()),
            None => {}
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

impl Drop for Followed {
    fn drop(&mut self) {
        if !self.has_ended && !self.body.is_end_stream() && self.size_hint().exact() != Some(0) {
            self.entry.story.lock().error.get_or_insert("the client left in mid-body".into());
        }
    }
}

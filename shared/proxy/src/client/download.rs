//! A response body from a server, which ends its session when it is dropped.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, TRAILER};
use http::{Response, Version};
use hyper::body::{Body, Frame, Incoming, SizeHint};

use super::session::Session;
use crate::{Error, Fault};

/// A body as it arrives. Dropping it early closes the connection, or resets the stream.
pub struct Download {
    body: Incoming,
    /// Boxed, since a response is moved many times.
    session: Option<Box<Session>>,
    /// In HTTP/2, trailers may follow a body of stated length. Readers would stop short of them.
    hides_length: bool,
    complete: bool,
}

impl Download {
    pub(super) fn wrap(
        mut response: Response<Incoming>,
        session: Box<Session>,
        is_grpc: bool,
    ) -> Response<Self> {
        let hides_length = response.version() == Version::HTTP_2
            && (is_grpc || response.headers().contains_key(TRAILER))
            && !response.body().is_end_stream();
        if hides_length {
            response.headers_mut().remove(CONTENT_LENGTH);
        }
        response.map(|body| {
            let mut download = Self { body, session: Some(session), hides_length, complete: false };
            download.complete = download.has_all();
            download
        })
    }

    fn has_all(&self) -> bool {
        self.body.is_end_stream() || self.size_hint().exact() == Some(0)
    }

    /// Leaves the connection to the tunnel that it has become.
    pub(super) fn hand_over(&mut self) {
        self.session.take().into_iter().for_each(|session| session.hand_over());
    }

    /// Gives up the body, reading what is already here so that the connection may be kept.
    pub fn discard(mut self) {
        let mut cx = Context::from_waker(std::task::Waker::noop());
        while let Poll::Ready(Some(Ok(_))) = Pin::new(&mut self).poll_frame(&mut cx) {}
    }
}

impl Drop for Download {
    fn drop(&mut self) {
        if let Some(session) = self.session.take().filter(|_| self.complete) {
            session.finish();
        }
    }
}

impl Body for Download {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Error>>> {
        let this = self.get_mut();
        let Some(session) = this.session.as_mut().filter(|_| !this.complete) else {
            return Poll::Ready(None);
        };
        let timed_out =
            |cause| Error::new(Fault::ResponseTimeout, format!("the server {cause} in mid-body"));
        let Poll::Ready(frame) = Pin::new(&mut this.body).poll_frame(cx) else {
            return Poll::Ready(Some(Err(timed_out(ready!(session.poll_expired(cx))))));
        };
        Poll::Ready(match frame {
            Some(Ok(frame)) => {
                session.on_progress(&this.body);
                this.complete = frame.is_trailers() || this.has_all();
                Some(Ok(frame))
            }
            _ if session.has_timed_out() => Some(Err(timed_out("fell silent".into()))),
            Some(Err(error)) => {
                Some(Err(Error::caused(Fault::Incomplete, "the body broke off", &error)))
            }
            None => {
                this.complete = true;
                None
            }
        })
    }

    fn is_end_stream(&self) -> bool {
        self.complete
    }

    fn size_hint(&self) -> SizeHint {
        if self.hides_length { SizeHint::default() } else { self.body.size_hint() }
    }
}

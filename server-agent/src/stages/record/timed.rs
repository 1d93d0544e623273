//! A backend's body, which tells the queue how its reading goes.

use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use fareway_proxy::{Body, Error};
use hyper::body::{Frame, SizeHint};

use crate::load::QueueGuard;

#[derive(Default)]
pub(super) struct Timed {
    pub(super) body: Body,
    pub(super) guard: Option<QueueGuard>,
}

impl hyper::body::Body for Timed {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Error>>> {
        let Self { body, guard } = self.get_mut();
        let polled = Pin::new(&mut *body).poll_frame(cx);
        guard.iter_mut().for_each(|guard| guard.on_poll(&polled, body));
        polled
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

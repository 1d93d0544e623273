//! A response's body, let out at the link's pace.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use fareway_proxy::{Body, Error};
use http_body_util::BodyExt;
use hyper::body::{Body as _, Frame, SizeHint};

use crate::load::{Link, Load, Pacer};

/// Bytes that frame a chunk. They matter in a stream of small events.
const CHUNK_OVERHEAD: u64 = 7;
/// How long a head waits for its body, so that a page is judged by its size and a stream is not held up.
const BODY_WAIT: Duration = Duration::from_millis(10);

type Polled = Option<Result<Frame<Bytes>, Error>>;

pub(super) struct Paced {
    source: Body,
    load: Arc<Load>,
    pacer: Pacer,
    is_chunked: bool,
    /// Taken from `source` and not yet sent: data, and then anything else that it has given.
    held: Bytes,
    after: Option<Polled>,
}

impl Paced {
    pub(super) fn new(source: Body, load: Arc<Load>, pacer: Pacer) -> Self {
        let is_chunked = source.size_hint().exact().is_none();
        Self { source, load, pacer, is_chunked, held: Bytes::new(), after: None }
    }

    /// Waits for the turn of the `head` and of the body that comes with it. Returns whether that came.
    pub(super) async fn open(&mut self, link: &Link, head: u64, may_refuse: bool) -> bool {
        let mut start = BytesMut::new();
        let reading = async {
            while (start.len() as u64) < self.pacer.allowance() && !self.source.is_end_stream() {
                match self.source.frame().await {
                    Some(Ok(frame)) if frame.is_data() => {
                        frame.data_ref().inspect(|data| start.extend_from_slice(data));
                    }
                    other => return self.after = Some(other),
                }
            }
        };
        let _ = tokio::time::timeout(BODY_WAIT, reading).await;
        self.held = start.freeze();
        self.pacer.open(link, head, self.held.len() as u64, may_refuse).await
    }
}

impl hyper::body::Body for Paced {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Polled> {
        let this = self.get_mut();
        if this.held.is_empty() {
            let polled = match this.after.take() {
                Some(polled) => polled,
                None => ready!(Pin::new(&mut this.source).poll_frame(cx)),
            };
            match polled.transpose()?.map(Frame::into_data) {
                Some(Ok(data)) => this.held = data,
                other => return Poll::Ready(other.and_then(Result::err).map(Ok)),
            }
        }
        let mut length = this.held.len();
        if let Some(link) = &this.load.link {
            length = ready!(this.pacer.poll_take(link, cx, length));
            if this.is_chunked {
                link.charge(CHUNK_OVERHEAD);
            }
        }
        Poll::Ready(Some(Ok(Frame::data(this.held.split_to(length)))))
    }

    fn is_end_stream(&self) -> bool {
        self.held.is_empty() && self.after.is_none() && self.source.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        let left = self.source.size_hint().exact().filter(|_| !self.is_chunked);
        left.map_or_else(SizeHint::default, |left| {
            SizeHint::with_exact(left + self.held.len() as u64)
        })
    }
}

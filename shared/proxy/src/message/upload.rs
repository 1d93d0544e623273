//! A request body that streams, and that can be sent again while it is still small.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::HeaderMap;
use hyper::body::{Body as _, Frame, SizeHint};
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::ahead::Ahead;
use super::body::Body;
use super::window::Window;
use crate::{Error, Fault};

/// The most that is kept for a second attempt.
pub const REPLAY_BYTES: usize = 256 * 1024;
const MAX_PEEKED_FRAMES: usize = 256;
/// How long a body waits for `100 Continue`, which not every server sends.
const CONTINUE_WAIT: Duration = Duration::from_secs(1);

/// The client's body, with a copy of what has been read from it.
pub(crate) struct Recording {
    source: Body,
    length: Option<u64>,
    /// `None` once some of the body has gone by without being kept.
    copy: Option<Vec<u8>>,
    trailers: Option<HeaderMap>,
    ended: bool,
    error: Option<Error>,
    received: u64,
    /// When any of it last came from the client, and when the end did.
    last_read: Option<Instant>,
    completed: Option<Instant>,
    /// Present if it comes by HTTP/2.
    window: Option<Arc<Window>>,
    /// Only the latest attempt may read.
    attempt: u32,
}

impl Recording {
    pub(crate) fn new(source: Body, window: Option<Arc<Window>>) -> Arc<Mutex<Self>> {
        let length = source.size_hint().exact();
        let copy = Some(Vec::new());
        Arc::new(Mutex::new(Self {
            source,
            length,
            copy,
            trailers: None,
            ended: false,
            error: None,
            received: 0,
            last_read: None,
            completed: None,
            window,
            attempt: 0,
        }))
    }

    /// Waits at most this `long` for about `wanted` bytes, which stay part of the body. Call it before
    /// any attempt.
    pub(super) async fn peek(recording: &Mutex<Self>, wanted: usize, long: Duration) -> Vec<u8> {
        let mut ahead = Ahead::new(std::mem::take(&mut recording.lock().source));
        let (mut start, deadline) = (Vec::new(), tokio::time::Instant::now() + long);
        // The count bounds what a client of tiny frames can make this hold.
        for _ in 0..MAX_PEEKED_FRAMES {
            let more = tokio::time::timeout_at(deadline, poll_fn(|cx| ahead.poll_more(cx)));
            let Ok(Some(data)) = more.await else { break };
            start.extend_from_slice(&data);
            if start.len() >= wanted || ahead.is_read() {
                break;
            }
        }
        recording.lock().source = Body::new(ahead);
        start
    }

    pub(crate) fn is_whole(&self) -> bool {
        self.copy.is_some()
    }

    /// Whether it is known to be so small that it will stay whole.
    pub(crate) fn is_small(&self) -> bool {
        self.length.is_some_and(|length| length <= REPLAY_BYTES as u64)
    }

    pub(crate) fn completed(&self) -> Option<Instant> {
        self.completed
    }

    pub(super) fn error(&self) -> Option<Error> {
        self.error.clone()
    }

    pub(super) fn last_read(&self) -> Option<Instant> {
        self.last_read
    }

    fn record(&mut self, frame: Option<&Result<Frame<Bytes>, Error>>) {
        let data = frame.and_then(|frame| frame.as_ref().ok()?.data_ref());
        self.received += data.map_or(0, |data| data.len() as u64);
        self.last_read = Some(Instant::now());
        self.ended = data.is_some() && self.source.is_end_stream();
        if data.is_none() || self.ended || Some(self.received) == self.length {
            self.completed = self.completed.or(self.last_read);
        }
        match frame.map(|frame| frame.as_ref().map(|f| (f.data_ref(), f.trailers_ref()))) {
            Some(Ok((Some(data), _))) => match &mut self.copy {
                Some(copy) if copy.len() + data.len() <= REPLAY_BYTES => copy.extend(data),
                _ => self.copy = None,
            },
            Some(Ok((None, trailers))) => self.trailers = trailers.cloned(),
            Some(Err(error)) => (self.copy, self.error) = (None, Some(error.clone())),
            None => self.ended = true,
        }
    }
}

/// One attempt's reading of the body. The default is an empty body.
#[derive(Default)]
pub(crate) struct Upload {
    recording: Option<Arc<Mutex<Recording>>>,
    attempt: u32,
    sent: u64,
    awaiting_continue: Option<Pin<Box<dyn Future<Output = ()> + Send>>>,
}

impl Upload {
    /// Starts from the first byte, and cuts off any earlier attempt. With `go_ahead`, the body
    /// is held back until that is notified, so that a refusal costs the client no upload.
    pub(crate) fn start(recording: &Arc<Mutex<Recording>>, go_ahead: Option<Arc<Notify>>) -> Self {
        let mut shared = recording.lock();
        shared.attempt += 1;
        let awaiting_continue = go_ahead.map(|go_ahead| {
            Box::pin(async move {
                let _ = tokio::time::timeout(CONTINUE_WAIT, go_ahead.notified()).await;
            }) as Pin<Box<dyn Future<Output = ()> + Send>>
        });
        Self {
            recording: Some(recording.clone()),
            attempt: shared.attempt,
            sent: 0,
            awaiting_continue,
        }
    }
}

impl hyper::body::Body for Upload {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Error>>> {
        let this = self.get_mut();
        if let Some(awaiting_continue) = &mut this.awaiting_continue {
            ready!(awaiting_continue.as_mut().poll(cx));
            this.awaiting_continue = None;
        }
        let Some(mut recording) = this.recording.as_ref().map(|shared| shared.lock()) else {
            return Poll::Ready(None);
        };
        if recording.attempt != this.attempt || (this.sent == 0 && !recording.is_whole()) {
            let cause = "the request's body can no longer be sent";
            return Poll::Ready(Some(Err(Error::new(Fault::Incomplete, cause))));
        }
        let frame = match &recording.copy {
            Some(copy) if this.sent == 0 && !copy.is_empty() => {
                Some(Ok(Frame::data(Bytes::copy_from_slice(copy))))
            }
            // hyper asks for nothing after trailers.
            _ if recording.trailers.is_some() => {
                recording.trailers.clone().map(Frame::trailers).map(Ok)
            }
            _ if recording.ended => None,
            _ => {
                let polled = Pin::new(&mut recording.source).poll_frame(cx);
                if let Poll::Ready(frame) = &polled {
                    recording.record(frame.as_ref());
                }
                let is_empty = polled.is_pending() || recording.completed.is_some();
                let unread = if is_empty { 0 } else { u64::MAX };
                recording.window.iter().for_each(|window| window.holds_at_most(unread));
                ready!(polled)
            }
        };
        if let Some(Ok(frame)) = &frame {
            this.sent += frame.data_ref().map_or(0, |data| data.len() as u64);
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        let Some(recording) = self.recording.as_ref().map(|shared| shared.lock()) else {
            return true;
        };
        recording.ended && recording.trailers.is_none() && self.sent == recording.received
    }

    fn size_hint(&self) -> SizeHint {
        match self.recording.as_ref().map_or(Some(0), |shared| shared.lock().length) {
            Some(length) => SizeHint::with_exact(length.saturating_sub(self.sent)),
            None => SizeHint::default(),
        }
    }
}

#[cfg(test)]
mod tests {
    use http_body_util::{BodyExt, StreamBody};

    use super::*;

    fn recording(chunks: usize, size: usize) -> Arc<Mutex<Recording>> {
        let frames = (0..chunks).map(move |n| Ok(Frame::data(vec![n as u8; size].into())));
        Recording::new(Body::new(StreamBody::new(futures_util::stream::iter(frames))), None)
    }

    #[tokio::test]
    async fn a_second_attempt_gets_the_whole_body_and_the_first_gets_no_more() {
        let recording = recording(3, 2);
        let mut first = Upload::start(&recording, None);
        first.frame().await.unwrap().unwrap();
        let second = Upload::start(&recording, None);
        assert!(first.frame().await.unwrap().is_err());
        assert_eq!(second.collect().await.unwrap().to_bytes()[..], [0, 0, 1, 1, 2, 2]);
    }

    #[tokio::test]
    async fn a_large_body_streams_once_and_is_never_sent_in_part() {
        let recording = recording(3, REPLAY_BYTES / 2);
        let sent = Upload::start(&recording, None).collect().await.unwrap().to_bytes();
        assert_eq!(sent.len(), REPLAY_BYTES / 2 * 3);
        assert!(!recording.lock().is_whole());
        assert!(Upload::start(&recording, None).collect().await.is_err());
    }
}

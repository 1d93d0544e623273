//! A server's socket, which notes when the server was last heard.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::watch;

use crate::transport::stream::{self, Stream};
use crate::transport::turn::Turn;

/// A connection that is silent for this long after a request gets no more until it is heard. If it is
/// only holding a long poll, that costs one more connection.
const MAX_SILENCE: Duration = Duration::from_secs(1);

/// Dropped to tell the requests that wait for a connection that it is ready, or has failed.
pub(in crate::client) type Greeting = watch::Sender<()>;

/// Since when a server has had a request and sent nothing.
#[derive(Default)]
pub(super) struct Hearing(Mutex<Option<Instant>>);

impl Hearing {
    pub(super) fn expect(&self) {
        self.0.lock().get_or_insert_with(Instant::now);
    }

    pub(super) fn is_overdue(&self) -> bool {
        self.0.lock().is_some_and(|since| since.elapsed() > MAX_SILENCE)
    }
}

pub(super) struct Socket {
    stream: Stream,
    hearing: Arc<Hearing>,
    greeting: Option<Greeting>,
    turn: Turn,
}

impl Socket {
    pub(super) fn new(stream: Stream, hearing: Arc<Hearing>, greeting: Option<Greeting>) -> Self {
        Self { stream, hearing, greeting, turn: Turn::default() }
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let Self { stream, hearing, greeting, turn } = self.get_mut();
        let room = buffer.remaining();
        ready!(turn.poll(cx, |cx| {
            Pin::new(stream).poll_read(cx, buffer).map_ok(|()| room - buffer.remaining())
        }))?;
        *hearing.0.lock() = None;
        // A server's first frame holds its settings.
        *greeting = None;
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(data)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        stream::poll_write(&mut self.stream, cx, data)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

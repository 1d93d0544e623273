//! A client's socket as hyper's HTTP/1 sees it.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use http::{HeaderMap, StatusCode};
use hyper::upgrade::Upgraded;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{Sleep, sleep};

use super::Wire;
use crate::message::hop;
use crate::server::socket::Socket;
use crate::transport::stream::poll_drain;

/// A client that ends its input may have left, or may be waiting for its answer, as `nc` does.
/// It is taken to have left once nothing has been written to it for this long. A proxy never waits so,
/// and is taken to have left at once, or each one in a chain would add as much.
const HALF_CLOSE_GRACE: Duration = Duration::from_millis(750);

pub(super) struct Http1Socket {
    pub(super) inner: Socket,
    wire: Arc<Mutex<Wire>>,
    grace: Option<Pin<Box<Sleep>>>,
}

impl Wire {
    /// Queues informational responses, which hyper has no way to send. They are dropped while an earlier
    /// response may be part written, since they would split it.
    pub(super) fn put_first(&mut self, interims: Vec<(StatusCode, HeaderMap)>) {
        for (status, mut headers) in interims.into_iter().filter(|_| !self.is_unflushed) {
            hop::strip(&mut headers, |name| {
                matches!(name.as_str(), "set-cookie" | "content-length" | "transfer-encoding")
            });
            let reason = status.canonical_reason().unwrap_or_default();
            self.interims.extend(format!("HTTP/1.1 {} {reason}\r\n", status.as_str()).bytes());
            for (name, value) in &headers {
                self.interims
                    .extend([name.as_ref(), &b": "[..], value.as_bytes(), b"\r\n"].concat());
            }
            self.interims.extend_from_slice(b"\r\n");
        }
    }
}

impl Http1Socket {
    pub(super) fn new(inner: Socket, wire: Arc<Mutex<Wire>>) -> Self {
        Self { inner, wire, grace: None }
    }

    fn poll_end_of_input(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut progress = self.inner.shared.progress.lock();
        let wire = self.wire.lock();
        progress.holds_eof = progress.busy > 0 && !wire.scanner.is_in_body() && !wire.is_proxy;
        drop(wire);
        if progress.holds_eof {
            let grace = self.grace.get_or_insert_with(|| Box::pin(sleep(HALF_CLOSE_GRACE)));
            ready!(grace.as_mut().poll(cx));
        }
        Poll::Ready(Ok(()))
    }

    /// Writes any informational responses. Those that have just come are taken only if all is `flushed`.
    fn poll_interims(&mut self, cx: &mut Context<'_>, flushed: bool) -> Poll<io::Result<()>> {
        let take = || self.inner.shared.progress.lock().interims.as_mut().map(std::mem::take);
        let new = flushed.then(take).flatten().unwrap_or_default();
        let mut wire = self.wire.lock();
        wire.put_first(new);
        if wire.interims.is_empty() {
            return Poll::Ready(Ok(()));
        }
        // The socket takes the connection's own lock, which comes before this one.
        let mut interims = std::mem::take(&mut wire.interims);
        drop(wire);
        let written = poll_drain(&mut self.inner, &mut interims, cx);
        self.wire.lock().interims = interims;
        ready!(written)?;
        Pin::new(&mut self.inner).poll_flush(cx)
    }
}

/// The socket of a connection that has become a tunnel, if that was of HTTP/1.
pub(in crate::server) fn detach(upgraded: Upgraded) -> Result<Socket, Upgraded> {
    let parts = upgraded.downcast::<TokioIo<Http1Socket>>()?;
    let mut socket = parts.io.into_inner().inner;
    socket.put_back(&parts.read_buf);
    Ok(socket)
}

impl AsyncRead for Http1Socket {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        let start = buffer.filled().len();
        let read = Pin::new(&mut this.inner).poll_read(cx, buffer)?;
        this.wire.lock().awaits_input = read.is_pending();
        ready!(read);
        let fresh = &mut buffer.filled_mut()[start..];
        if fresh.is_empty() {
            return this.poll_end_of_input(cx);
        }
        let shared = &this.inner.shared;
        let mut progress = shared.progress.lock();
        progress.task.get_or_insert_with(|| cx.waker().clone());
        shared.is_in_head.store(progress.busy == 0, Relaxed);
        drop(progress);
        let shown = this.wire.lock().scanner.scan(fresh);
        this.inner.put_back(&fresh[shown..]);
        buffer.set_filled(start + shown);
        // With none shown, they may be a tunnel's. The response will tell, and wakes this task.
        if shown == 0 { Poll::Pending } else { Poll::Ready(Ok(())) }
    }
}

impl AsyncWrite for Http1Socket {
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
        self.wire.lock().is_unflushed = true;
        ready!(self.poll_interims(cx, false))?;
        let written = ready!(Pin::new(&mut self.inner).poll_write_vectored(cx, data))?;
        if let Some(grace) = &mut self.grace {
            grace.as_mut().reset(tokio::time::Instant::now() + HALF_CLOSE_GRACE);
        }
        Poll::Ready(Ok(written))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(Pin::new(&mut self.inner).poll_flush(cx))?;
        let mut wire = self.wire.lock();
        (wire.is_unflushed, wire.buffered) = (false, 0);
        wire.awaits_flush.take().into_iter().for_each(Waker::wake);
        drop(wire);
        self.poll_interims(cx, true)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.wire.lock().is_unflushed = true;
        Pin::new(&mut self.inner).poll_shutdown(cx)
    }
}

//! A client's stream, which counts what is written to it and knows whether all of that has left.

use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf};

use super::state::{ConnectionState, Unsent};
use crate::transport::stream::{self, Stream};
use crate::transport::transfers::Transfer;
use crate::transport::turn::Turn;

/// The most that is read ahead at once.
pub(super) const AHEAD_BYTES: usize = 4096;

pub(super) struct Socket {
    pub(super) stream: Stream,
    pub(super) shared: Arc<ConnectionState>,
    /// What the next read begins with.
    unread: BytesMut,
    turn: Turn,
    /// Present while the client takes no more, and from then until a flush has ended.
    blocked: Option<Transfer>,
    unsent: Option<Unsent>,
}

impl Socket {
    pub(super) fn new(stream: Stream, shared: Arc<ConnectionState>) -> Self {
        let (unread, turn) = Default::default();
        Self { stream, shared, unread, turn, blocked: None, unsent: None }
    }

    pub(super) fn unread(&self) -> &[u8] {
        &self.unread
    }

    /// Has the next read begin with `bytes`.
    pub(super) fn put_back(&mut self, bytes: &[u8]) {
        if !bytes.is_empty() {
            self.unread = [bytes, &self.unread].into_iter().flatten().collect();
        }
    }

    /// Waits with no buffer for more input, and returns false if the client has left.
    pub(super) fn poll_read_ahead(&mut self, cx: &mut Context<'_>) -> Poll<bool> {
        let mut bytes = [MaybeUninit::uninit(); AHEAD_BYTES];
        let mut buffer = ReadBuf::uninit(&mut bytes);
        let outcome = ready!(Pin::new(&mut self.stream).poll_read(cx, &mut buffer));
        self.unread.extend_from_slice(buffer.filled());
        Poll::Ready(outcome.is_ok() && !buffer.filled().is_empty())
    }

    /// Closes, and discards input until the client has. Unread input would make the kernel reset the
    /// connection, which destroys whatever the client has yet to read.
    pub(super) async fn linger(&mut self) -> io::Result<()> {
        self.stream.shutdown().await?;
        let mut sink = vec![0; AHEAD_BYTES];
        while self.stream.read(&mut sink).await? > 0 {}
        Ok(())
    }

    fn on_blocked(&mut self) {
        self.blocked.get_or_insert_with(Transfer::start);
        self.unsent.get_or_insert_with(|| Unsent::new(&self.shared));
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let Self { stream, unread, turn, shared, .. } = self.get_mut();
        let room = buffer.remaining();
        if unread.is_empty() {
            ready!(turn.poll(cx, |cx| {
                Pin::new(stream).poll_read(cx, buffer).map_ok(|()| room - buffer.remaining())
            }))?;
        } else {
            let length = unread.len().min(room);
            buffer.put_slice(&unread[..length]);
            // Replacing it frees its memory.
            if length == unread.len() { *unread = BytesMut::new() } else { unread.advance(length) }
        }
        // Only the first bytes of a head count as life, so that it cannot be dripped for ever.
        if !shared.is_in_head.load(Relaxed) {
            shared.watchdog.feed();
        }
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
        let Poll::Ready(written) = stream::poll_write(&mut self.stream, cx, data)? else {
            self.on_blocked();
            return Poll::Pending;
        };
        self.blocked = None;
        self.shared.watchdog.feed();
        self.shared.counters.bytes_sent.fetch_add(written as u64, Relaxed);
        Poll::Ready(Ok(written))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let flushed = Pin::new(&mut self.stream).poll_flush(cx);
        match flushed {
            Poll::Pending => self.on_blocked(),
            Poll::Ready(_) => (self.blocked, self.unsent) = (None, None),
        }
        flushed
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.as_mut().poll_flush(cx))?;
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

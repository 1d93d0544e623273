//! A connection, with or without TLS.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use tokio::io::AsyncWrite;
use tokio::net::TcpStream;
use tokio_rustls::TlsStream;
use tokio_util::either::Either;

/// A TCP connection, or a TLS session on one.
pub(super) type Stream = Either<TcpStream, Box<TlsStream<TcpStream>>>;

pub(super) fn socket(stream: &Stream) -> &TcpStream {
    match stream {
        Either::Left(socket) => socket,
        Either::Right(session) => session.get_ref().0,
    }
}

/// Writes all of `pending`.
pub(super) fn poll_drain(
    writer: &mut (impl AsyncWrite + Unpin),
    pending: &mut BytesMut,
    cx: &mut Context<'_>,
) -> Poll<io::Result<()>> {
    while !pending.is_empty() {
        match ready!(Pin::new(&mut *writer).poll_write(cx, pending))? {
            0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
            written => pending.advance(written),
        }
    }
    Poll::Ready(Ok(()))
}

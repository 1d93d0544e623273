//! A connection, with or without TLS.

use std::io::{self, IoSlice};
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

/// A vectored write. On a plain socket, the socket calls skip the file layer that `writev` goes
/// through, which is a few percent of a request's cost.
pub(super) fn poll_write(
    stream: &mut Stream,
    cx: &mut Context<'_>,
    data: &[IoSlice<'_>],
) -> Poll<io::Result<usize>> {
    match (stream, data) {
        (Either::Left(socket), [only]) => Pin::new(socket).poll_write(cx, only),
        #[cfg(target_os = "linux")]
        (Either::Left(socket), _) => loop {
            ready!(socket.poll_write_ready(cx))?;
            let send = || socket2::SockRef::from(&*socket).send_vectored(data);
            match socket.try_io(tokio::io::Interest::WRITABLE, send) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                outcome => return Poll::Ready(outcome),
            }
        },
        (stream, _) => Pin::new(stream).poll_write_vectored(cx, data),
    }
}

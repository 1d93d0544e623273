//! A connection of any kind.

use std::any::Any;
use std::io::{self, IoSlice};
use std::path::Path;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Buf;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsStream;
use tokio_util::either::Either;

const KEEPALIVE_TIME: Duration = Duration::from_secs(60);

/// A plain TCP connection, which must be small and quick, or anything else.
pub(crate) type Stream = Either<TcpStream, Box<dyn OtherStream>>;

/// A TLS session, a Unix socket, or the inside of a tunnel.
pub(crate) trait OtherStream: End + Send {
    /// The TCP connection under it, if that carries nothing else.
    fn socket(&self) -> Option<&TcpStream> {
        None
    }
}

impl OtherStream for TlsStream<Stream> {
    fn socket(&self) -> Option<&TcpStream> {
        socket_of(self.get_ref().0)
    }
}

#[cfg(unix)]
impl OtherStream for tokio::net::UnixStream {}

/// One end of a tunnel.
pub trait End: AsyncRead + AsyncWrite + Unpin + Any {}

impl<T: AsyncRead + AsyncWrite + Unpin + Any> End for T {}

pub(crate) fn secure(session: impl Into<TlsStream<Stream>>) -> Stream {
    Either::Right(Box::new(session.into()))
}

/// Connects to a Unix socket, and waits while its queue of connections is full.
#[cfg(unix)]
pub(crate) async fn connect_unix(path: &Path) -> io::Result<Stream> {
    /// The kernel does not tell when there is room.
    const RETRY_PAUSE: Duration = Duration::from_millis(20);
    loop {
        match tokio::net::UnixStream::connect(path).await {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                tokio::time::sleep(RETRY_PAUSE).await
            }
            outcome => return Ok(Either::Right(Box::new(outcome?))),
        }
    }
}

#[cfg(not(unix))]
pub(crate) async fn connect_unix(_: &Path) -> io::Result<Stream> {
    Err(io::ErrorKind::Unsupported.into())
}

/// Makes the other end see an error, and not a clean end, when the stream is dropped.
pub(crate) fn reset_on_close(stream: &Stream) {
    drop(socket_of(stream).map(|socket| SockRef::from(socket).set_linger(Some(Duration::ZERO))));
}

/// Has the kernel find out if the other end is gone, for a connection that may be silent for ever.
pub(crate) fn keep_alive(stream: &Stream) {
    let keepalive = TcpKeepalive::new().with_time(KEEPALIVE_TIME).with_interval(KEEPALIVE_TIME / 6);
    drop(socket_of(stream).map(|socket| SockRef::from(socket).set_tcp_keepalive(&keepalive)));
}

pub(crate) fn socket_of(stream: &Stream) -> Option<&TcpStream> {
    match stream {
        Either::Left(socket) => Some(socket),
        Either::Right(other) => other.socket(),
    }
}

/// Writes all of `pending`.
pub(crate) fn poll_drain(
    writer: &mut (impl AsyncWrite + Unpin),
    pending: &mut impl Buf,
    cx: &mut Context<'_>,
) -> Poll<io::Result<()>> {
    while pending.has_remaining() {
        match ready!(Pin::new(&mut *writer).poll_write(cx, pending.chunk()))? {
            0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
            written => pending.advance(written),
        }
    }
    Poll::Ready(Ok(()))
}

/// A vectored write. On a plain socket, the socket calls skip the file layer that `writev` goes
/// through, which is a few percent of a request's cost.
pub(crate) fn poll_write(
    stream: &mut Stream,
    cx: &mut Context<'_>,
    data: &[IoSlice<'_>],
) -> Poll<io::Result<usize>> {
    match (stream, data) {
        (Either::Left(socket), [only]) => Pin::new(socket).poll_write(cx, only),
        #[cfg(target_os = "linux")]
        (Either::Left(socket), _) => loop {
            ready!(socket.poll_write_ready(cx))?;
            let send = || SockRef::from(&*socket).send_vectored(data);
            match socket.try_io(tokio::io::Interest::WRITABLE, send) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                outcome => return Poll::Ready(outcome),
            }
        },
        (stream, _) => Pin::new(stream).poll_write_vectored(cx, data),
    }
}

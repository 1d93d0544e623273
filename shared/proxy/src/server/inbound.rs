//! A client's end of a tunnel. It is carried to a server, or is served as a connection of its own.

use std::io;
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::task::ready;

use bytes::BytesMut;
use hyper::upgrade::Upgraded;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, ReadBuf};
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_util::either::Either;

use super::socket::{AHEAD_BYTES, Socket};
use super::{Client, HEAD_TIME, http1};
use crate::transport::rewound::Rewound;
use crate::transport::stream::{self, OtherStream, Stream};
use fareway_formats::address::Origin;

/// A client's end of a tunnel.
pub struct Inbound {
    /// What the client has sent, and nobody has taken yet.
    pub unread: BytesMut,
    pub(crate) stream: Stream,
    /// With a plain socket, which counts nothing itself: keeps the connection counted.
    pub(crate) client: Option<Client>,
}

impl OtherStream for Socket {}

/// A stream of HTTP/2.
impl OtherStream for TokioIo<Upgraded> {}

impl From<Upgraded> for Inbound {
    fn from(upgraded: Upgraded) -> Self {
        let wrapped = |other: Box<dyn OtherStream>| Self {
            unread: BytesMut::new(),
            stream: Either::Right(other),
            client: None,
        };
        match http1::detach(upgraded) {
            Ok(socket) if matches!(socket.stream, Either::Left(_)) => {
                let unread = socket.unread().into();
                let Socket { stream, shared, .. } = socket;
                Self { unread, stream, client: Some(Client(shared)) }
            }
            Ok(socket) => wrapped(Box::new(socket)),
            Err(other) => wrapped(Box::new(TokioIo::new(other))),
        }
    }
}

impl Inbound {
    /// Adds to what is unread. Returns false if the client has no more.
    pub async fn read_more(&mut self) -> bool {
        let reading = std::future::poll_fn(|cx| {
            let mut bytes = [MaybeUninit::uninit(); AHEAD_BYTES];
            let mut buffer = ReadBuf::uninit(&mut bytes);
            let outcome = ready!(Pin::new(&mut self.stream).poll_read(cx, &mut buffer));
            self.unread.extend_from_slice(buffer.filled());
            (outcome.is_ok() && !buffer.filled().is_empty()).into()
        });
        reading.await
    }

    /// Has the server of `client` take the requests inside, as those of a connection whose
    /// [`tunnel`](Client::tunnel) is `origin`. The error is that of any `tls`.
    pub async fn serve(
        self,
        client: Client,
        origin: Origin,
        tls: Option<TlsAcceptor>,
    ) -> io::Result<()> {
        let Self { unread, stream, .. } = self;
        let mut stream: Stream = Either::Right(Box::new(Rewound { unread, stream }));
        if let Some(tls) = tls {
            stream = stream::secure(timeout(HEAD_TIME, tls.accept(stream)).await??);
        }
        client.0.serve_inside(stream, origin);
        Ok(())
    }
}

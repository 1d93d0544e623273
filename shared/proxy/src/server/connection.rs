//! Opens a client's connection, and finds out which version of HTTP it speaks.

use std::future::poll_fn;
use std::sync::Arc;

use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_util::either::Either;

use super::answer::Service;
use super::listener::Opening;
use super::socket::Socket;
use super::state::ConnectionState;
use super::{HEAD_TIME, Handler, KEEP_ALIVE, http1, http2};
use crate::transport::stream::{self, Stream};

/// How HTTP/2 begins, and no request of HTTP/1 can.
const PREFACE: &[u8] = b"PRI * HTTP/2.0";

/// Where a connection comes from.
pub(super) enum Start {
    Accepted(TcpStream, Opening),
    /// The inside of a tunnel.
    Inside(Stream),
}

pub(super) async fn serve<H: Handler>(
    service: Service<H>,
    start: Start,
    common: Arc<http2::Common>,
) {
    let shared = &service.shared;
    let opening = async {
        let (stream, has_chosen_http2) = match start {
            Start::Accepted(socket, opening) => open(shared, socket, opening).await?,
            Start::Inside(stream) => (stream, false),
        };
        let mut socket = Socket::new(stream, shared.clone());
        let is_http2 = has_chosen_http2
            || timeout(service.idle.min(KEEP_ALIVE), has_preface(&mut socket)).await.ok()??;
        Some((socket, is_http2))
    };
    // The boxes keep an HTTP/1 connection at rest from carrying these futures' sizes.
    let opened = tokio::select! {
        biased;
        opened = Box::pin(opening) => opened,
        () = shared.evicted() => None,
    };
    match opened {
        Some((socket, true)) => Box::pin(http2::serve(&service, socket, &common)).await,
        Some((socket, false)) => http1::serve(&service, socket).await,
        None => {}
    }
}

/// Takes what comes before HTTP. Returns whether TLS has chosen HTTP/2.
async fn open(
    shared: &ConnectionState,
    mut socket: TcpStream,
    opening: Opening,
) -> Option<(Stream, bool)> {
    let _ = socket.set_nodelay(true);
    if let Some(protocol) = opening.proxy_protocol {
        shared.name_client(Box::pin(protocol.client(&mut socket, shared.address())).await?);
    }
    let stream: Stream = Either::Left(socket);
    let Some(tls) = opening.tls else { return Some((stream, false)) };
    let session = timeout(HEAD_TIME, Box::pin(tls.accept(stream))).await.ok()?.ok()?;
    if let (Some(tls), Some([own, ..])) =
        (&shared.retirement, session.get_ref().1.peer_certificates())
    {
        tls.certificate.get_or_init(|| own.clone().into_owned());
    }
    let is_http2 = session.get_ref().1.alpn_protocol() == Some(b"h2");
    Some((stream::secure(session), is_http2))
}

/// `None` if the client leaves before that is known.
async fn has_preface(socket: &mut Socket) -> Option<bool> {
    while socket.unread().len() < PREFACE.len() && PREFACE.starts_with(socket.unread()) {
        poll_fn(|cx| socket.poll_read_ahead(cx)).await.then_some(())?;
    }
    Some(socket.unread().starts_with(PREFACE))
}

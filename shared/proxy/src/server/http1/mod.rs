//! Serves a connection of HTTP/1.

#[cfg(any(test, fuzzing))]
mod against_hyper;
mod body;
mod scanner;
mod socket;

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Poll, Waker, ready};
use std::time::Duration;

#[cfg(any(test, fuzzing))]
pub(crate) use against_hyper::check_scanner;
use bytes::BytesMut;
use http::header::{CONNECTION, VIA};
use http::{HeaderValue, Request, Response, StatusCode};
use hyper::body::Incoming;
use hyper::server::conn::http1::{Builder, UpgradeableConnection};
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
pub(super) use socket::detach;
use tokio::time::timeout;

use self::body::ResponseBody;
use self::scanner::Scanner;
use self::socket::Http1Socket;
use super::answer::{Service, answer};
use super::socket::Socket;
use super::state::{Busy, ConnectionState};
use super::{HEAD_TIME, Handler, KEEP_ALIVE, Unanswered};
use crate::transport::stream;
use crate::{MAX_BUFFER_BYTES, MAX_HEAD_BYTES, MAX_HEADERS, headers};

/// How long a closing connection's input is discarded.
const LINGER: Duration = Duration::from_secs(5);
/// A worker with more connections than this frees the buffers of those that are at rest.
const MANY_CONNECTIONS: usize = 128;

/// What the socket and the request in progress tell each other.
#[derive(Default)]
struct Wire {
    scanner: Scanner,
    /// Whether the last read found nothing, and whether anything has been written since the last flush.
    awaits_input: bool,
    is_unflushed: bool,
    /// Informational responses, which go out before anything else does.
    interims: BytesMut,
    /// Whether the latest request has come through a proxy.
    is_proxy: bool,
    /// Whether a body with no framing broke off.
    is_cut: bool,
    /// Bytes of a body that hyper has been given since the last flush, and the task that awaits one.
    buffered: usize,
    awaits_flush: Option<Waker>,
}

/// What holds the socket. hyper keeps some 16 kB of buffers, so among many connections it has one only
/// from a request's first byte to the end of the response.
enum Form<C> {
    Resting(Http1Socket),
    Serving(C),
    Gone,
}

impl<C> Form<C> {
    fn take_socket(&mut self, stop: impl FnOnce(C) -> Option<Http1Socket>) -> Option<Http1Socket> {
        match std::mem::replace(self, Self::Gone) {
            Self::Resting(socket) => Some(socket),
            Self::Serving(connection) => stop(connection),
            Self::Gone => None,
        }
    }
}

fn builder() -> Builder {
    let mut builder = Builder::new();
    builder
        .preserve_header_case(true)
        .title_case_headers(true)
        .max_headers(MAX_HEADERS)
        .max_header_size(MAX_HEAD_BYTES)
        .max_buf_size(MAX_BUFFER_BYTES);
    builder
}

pub(super) async fn serve<H: Handler>(service: &Service<H>, socket: Socket) {
    let shared = &service.shared;
    let wire = Arc::<Mutex<Wire>>::default();
    let start = |socket| {
        let answering = service_fn(|request| on_request(service, &wire, request));
        Box::new(builder().serve_connection(TokioIo::new(socket), answering).with_upgrades())
    };
    let stop = |connection: Box<UpgradeableConnection<TokioIo<Http1Socket>, _>>| {
        connection.into_parts().map(|parts| parts.io.into_inner())
    };
    let mut form = Form::Serving(start(Http1Socket::new(socket, wire.clone())));
    let serving = poll_fn(|cx| {
        loop {
            match &mut form {
                Form::Resting(socket) => {
                    if !ready!(socket.inner.poll_read_ahead(cx)) {
                        return Poll::Ready(());
                    }
                    form = form.take_socket(stop).map(start).map_or(Form::Gone, Form::Serving);
                }
                Form::Serving(connection) => {
                    if Pin::new(connection).poll(cx).is_ready() {
                        return Poll::Ready(());
                    }
                    if !may_rest(shared, &wire) {
                        return Poll::Pending;
                    }
                    form = form.take_socket(stop).map_or(Form::Gone, Form::Resting);
                }
                Form::Gone => return Poll::Ready(()),
            }
        }
    });
    let is_given_up = tokio::select! {
        biased;
        () = serving => false,
        () = silence(shared, service.idle) => true,
        () = shared.evicted() => true,
    };
    let is_cut = wire.lock().is_cut || is_given_up && !shared.progress.lock().is_idle();
    // No socket is left when it has become a tunnel.
    let Some(Http1Socket { mut inner, .. }) = form.take_socket(stop) else { return };
    if is_cut {
        // To a client with no chunking, a plain close would look like the body's end.
        stream::reset_on_close(&inner.stream);
    } else if !is_given_up {
        let lingering = Box::pin(timeout(LINGER, inner.linger()));
        tokio::select! {
            _ = lingering => {}
            () = shared.evicted() => {}
        }
    }
}

/// Whether buffers are scarce, and hyper holds nothing of the last request, of its response or of the
/// next.
fn may_rest(shared: &ConnectionState, wire: &Mutex<Wire>) -> bool {
    shared.counters.connections.load(Relaxed) > MANY_CONNECTIONS && {
        let is_idle = shared.progress.lock().is_idle();
        let wire = wire.lock();
        is_idle && wire.scanner.is_between_requests() && wire.awaits_input && !wire.is_unflushed
    }
}

async fn silence(shared: &ConnectionState, idle: Duration) {
    let limit = || {
        let progress = shared.progress.lock();
        match () {
            // The upstream side times a request that awaits its answer, and can explain why.
            () if progress.interims.is_some() && progress.unsent == 0 => Duration::MAX,
            () if !progress.is_idle() => idle,
            () if shared.is_in_head.load(Relaxed) => idle.min(HEAD_TIME),
            () => idle.min(KEEP_ALIVE),
        }
    };
    shared.watchdog.expired(idle.min(HEAD_TIME), limit).await;
}

/// The part before the future runs at once, ahead of any further read from the socket. Inlining lets the
/// large future be made in its place.
#[inline(always)]
fn on_request<H: Handler>(
    service: &Service<H>,
    wire: &Arc<Mutex<Wire>>,
    request: Request<Incoming>,
) -> impl Future<Output = Result<Response<ResponseBody>, Unanswered>> + use<H> {
    let (version, mut request) = (request.version(), Box::new(request));
    let busy = Busy::new(&service.shared);
    busy.0.is_in_head.store(false, Relaxed);
    busy.0.progress.lock().interims = Some(Vec::new());
    let mut locked = wire.lock();
    locked.is_proxy = headers::has(request.headers(), VIA);
    let unmasked = locked.scanner.on_head(&mut request);
    drop(locked);
    let (handler, wire) = (service.handler.clone(), wire.clone());
    async move {
        let mut response = answer(handler, &busy.0, request, unmasked).await?;
        let (shared, status) = (&busy.0, response.status());
        shared.counters.count(status);
        let mut progress = shared.progress.lock();
        let (interims, is_tunnel) = (progress.interims.take(), progress.is_upgraded);
        let mut locked = wire.lock();
        locked.put_first(interims.unwrap_or_default());
        if locked.scanner.on_response(is_tunnel) {
            progress.wake();
        }
        drop((progress, locked));
        // A 401 may be a step of a login that is bound to this connection.
        let is_retired = shared.is_retired() && status != StatusCode::UNAUTHORIZED;
        if (shared.counters.is_draining() || is_retired) && !is_tunnel {
            response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        }
        Ok(response.map(|body| ResponseBody::new(body, busy, wire, version)))
    }
}

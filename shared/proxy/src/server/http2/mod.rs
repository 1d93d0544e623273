//! Serves a connection of HTTP/2.

mod body;
mod streams;

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::{Request, Response};
use hyper::body::{Body as _, Incoming};
use hyper::server::conn::http2::Builder;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use self::body::ResponseBody;
use self::streams::Streams;
use super::answer::{Service, answer};
use super::socket::Socket;
use super::state::{Busy, ConnectionState, Unsent};
use super::{HEAD_TIME, Handler, KEEP_ALIVE, Unanswered};
use crate::message::window::Windows;
use crate::transport::stream;
use crate::{Error, Fault, MAX_HEAD_BYTES, grpc, headers};
use fareway_formats::wire::{PROXY_STATUS, REPLICA_DATE};

/// The requests at once on a connection, and the bytes of each that may be unread. The connection's
/// window has room for all of them, so that stalled uploads starve no other stream.
const MAX_STREAMS: u32 = 100;
const STREAM_WINDOW: u32 = 128 * 1024;
/// The most of a response that waits here for its client.
const SEND_BUFFER_BYTES: usize = 64 * 1024;
/// How long the windows may be over their limit before uploads are refused. A burst of requests is
/// unread only until the server's connection is open.
const OVER_LIMIT_TIME: Duration = Duration::from_secs(1);
/// How long an evicted connection gets to take its GOAWAY.
const EVICTION_TIME: Duration = Duration::from_secs(1);

/// What all of a server's connections share.
pub(super) struct Common {
    pub(super) draining: CancellationToken,
    windows: Arc<Windows>,
    max_unread: u64,
    over_since: Mutex<Option<Instant>>,
}

impl Common {
    pub(super) fn new(max_unread: u64, draining: CancellationToken) -> Self {
        Self { draining, windows: Arc::default(), max_unread, over_since: Mutex::default() }
    }

    /// Counts the window of a request's body, unless too much is unread already.
    fn open_window(&self, request: &mut Request<Incoming>) -> Result<(), Error> {
        if request.body().is_end_stream() {
            return Ok(());
        }
        let mut over_since = self.over_since.lock();
        let is_over = self.windows.bytes() > self.max_unread;
        *over_since = is_over.then(|| over_since.unwrap_or_else(Instant::now));
        if over_since.is_some_and(|since| since.elapsed() > OVER_LIMIT_TIME) {
            return Err(Error::new(Fault::Overloaded, "too many uploads are waiting to be read"));
        }
        let length = request.body().size_hint().exact().unwrap_or(u64::MAX);
        request
            .extensions_mut()
            .insert(Arc::new(self.windows.open(length.min(STREAM_WINDOW.into()))));
        Ok(())
    }
}

pub(super) async fn serve<H: Handler>(service: &Service<H>, mut socket: Socket, common: &Common) {
    stream::keep_alive(&socket.stream);
    if serve_streams(service, &mut socket, common).await {
        // The client goes on sending window updates for as long as it reads.
        let _unsent = Unsent::new(&service.shared);
        drop(timeout(service.idle.min(HEAD_TIME), socket.linger()).await);
    }
}

/// Returns whether the connection has ended in good order, at this side's wish.
async fn serve_streams<H: Handler>(
    service: &Service<H>,
    socket: &mut Socket,
    common: &Common,
) -> bool {
    let shared = &service.shared;
    let mut connection = Builder::new(Streams { idle: service.idle })
        .max_concurrent_streams(MAX_STREAMS)
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(MAX_STREAMS * STREAM_WINDOW)
        .max_send_buf_size(SEND_BUFFER_BYTES)
        .max_header_list_size(MAX_HEAD_BYTES as u32)
        .serve_connection(
            TokioIo::new(socket),
            service_fn(|request| on_request(service, common, request)),
        );
    let ending = async {
        tokio::select! {
            () = silence(shared, service.idle) => {}
            () = common.draining.cancelled() => return false,
            () = shared.retired() => return false,
            () = shared.evicted() => {}
        }
        true
    };
    let is_unwanted = tokio::select! {
        biased;
        _ = &mut connection => return false,
        is_unwanted = ending => is_unwanted,
    };
    // A request that is on its way is then either served, or known by its client not to be.
    Pin::new(&mut connection).graceful_shutdown();
    let patience = if is_unwanted { EVICTION_TIME.min(service.idle) } else { service.idle };
    let mut silent = pin!(silence(shared, patience));
    tokio::select! {
        biased;
        ended = connection => ended.is_ok() && !is_unwanted,
        () = &mut silent => false,
    }
}

/// Each stream has deadlines of its own, so this counts only while there is none.
async fn silence(shared: &ConnectionState, idle: Duration) {
    let limit = || match &*shared.progress.lock() {
        progress if progress.busy > 0 => Duration::MAX,
        progress if progress.is_idle() => idle.min(KEEP_ALIVE),
        _ => idle,
    };
    shared.watchdog.expired(idle.min(HEAD_TIME), limit).await;
}

#[inline(always)]
fn on_request<H: Handler>(
    service: &Service<H>,
    common: &Common,
    request: Request<Incoming>,
) -> impl Future<Output = Result<Response<ResponseBody>, Unanswered>> + use<H> {
    let mut request = Box::new(request);
    let busy = Busy::new(&service.shared);
    let is_call = grpc::is_call(&request);
    // A client agent acts on a refusal, and translates it if it has nowhere else to go.
    let needs_translation = is_call && !headers::has(request.headers(), REPLICA_DATE);
    let opened = common.open_window(&mut request);
    let handler = service.handler.clone();
    async move {
        let mut response = answer(handler, &busy.0, request, opened).await?;
        let is_proxys_error =
            || !response.status().is_success() && response.headers().contains_key(PROXY_STATUS);
        if needs_translation && is_proxys_error() {
            grpc::translate_error(&mut response, H::NAME);
        }
        Ok(ResponseBody::wrap(response, busy, is_call, H::NAME))
    }
}

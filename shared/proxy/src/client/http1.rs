//! One connection of HTTP/1 to a server, and the task that drives it.

use std::error::Error as _;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering::Relaxed};
use std::task::{Context, Poll, ready};

use http::header::EXPECT;
use http::{HeaderMap, Request, Response, StatusCode, Version};
use hyper::body::Incoming;
use hyper::client::conn::http1::{Builder, SendRequest};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::Notify;
use tokio::task::AbortHandle;

use super::KEEP_ALIVE;
use super::target::Target;
use crate::message::upload::Upload;
use crate::transport::Opened;
use crate::transport::stream::{self, Stream};
use crate::transport::transfers::{self, BUSY_CHUNK_BYTES};
use crate::transport::turn::Turn;
use crate::transport::watchdog::Watchdog;
use crate::{
    Destination, Error, Exchange, Fault, MAX_BUFFER_BYTES, MAX_HEAD_BYTES, MAX_HEADERS, Timeouts,
    headers,
};
use fareway_formats::address::Scope;

/// What the connection's one request is doing, which decides how long it may be silent.
#[derive(Clone, Copy)]
pub(super) enum Phase {
    AwaitingHead,
    Streaming,
    Idle,
    /// The socket now belongs to a tunnel.
    HandedOver,
}

#[derive(Default)]
struct Shared {
    watchdog: Watchdog,
    phase: AtomicU8,
    timed_out: AtomicBool,
    /// While a masked target is being written: the bytes that are due next, and those to send for them.
    unmasking: Mutex<Option<[Vec<u8>; 2]>>,
}

impl Shared {
    fn is_in(&self, phase: Phase) -> bool {
        self.phase.load(Relaxed) == phase as u8
    }

    async fn silence(&self, limits: Timeouts) {
        let limit = || match () {
            () if self.is_in(Phase::AwaitingHead) => limits.response,
            () if self.is_in(Phase::Idle) => KEEP_ALIVE,
            () => limits.idle,
        };
        self.watchdog.expired(limits.response.min(limits.idle).min(KEEP_ALIVE), limit).await;
        self.timed_out.store(true, Relaxed);
    }
}

/// Dropping this closes the connection, unless it was handed over.
pub(super) struct Connection {
    pub(super) sender: SendRequest<Upload>,
    pub(super) scope: Scope,
    /// Whether its server has answered in HTTP/1.0. hyper then sends a chunked body as an empty one.
    pub(super) is_http10: bool,
    shared: Arc<Shared>,
    task: AbortHandle,
}

impl Connection {
    pub(super) async fn start(opened: Opened, limits: Timeouts) -> Result<Self, Error> {
        let shared = Arc::new(Shared::default());
        let socket =
            Socket { stream: opened.stream, shared: shared.clone(), turn: Turn::default() };
        let (sender, driver) = Builder::new()
            .preserve_header_case(true)
            .title_case_headers(true)
            // RFC 9112, sections 5.1 and 5.2: a proxy repairs both in a response.
            .allow_spaces_after_header_name_in_responses(true)
            .allow_obsolete_multiline_headers_in_responses(true)
            .max_headers(MAX_HEADERS)
            .max_header_size(MAX_HEAD_BYTES)
            .max_buf_size(MAX_BUFFER_BYTES)
            .handshake(TokioIo::new(socket))
            .await
            .map_err(|error| Error::caused(Fault::Refused, "cannot start HTTP", &error))?;
        let watched = shared.clone();
        let task = tokio::spawn(async move {
            tokio::select! {
                biased;
                _ = driver.with_upgrades() => {}
                () = watched.silence(limits) => {}
            }
        });
        Ok(Self {
            sender,
            scope: opened.scope,
            is_http10: false,
            shared,
            task: task.abort_handle(),
        })
    }

    pub(super) fn enter(&self, phase: Phase) {
        self.shared.phase.store(phase as u8, Relaxed);
        self.shared.watchdog.feed();
    }

    pub(super) fn has_timed_out(&self) -> bool {
        self.shared.timed_out.load(Relaxed)
    }

    /// Sends one attempt of `exchange`, and waits for the head of the response.
    pub(super) async fn send(
        &mut self,
        exchange: &Exchange,
        target: &Target,
        headers: HeaderMap,
        to: &Destination,
        limits: &Timeouts,
    ) -> Result<Response<Incoming>, Error> {
        if let Some(raw) = &target.raw {
            let start =
                |target: &[u8]| [exchange.head.method.as_str().as_bytes(), target].join(&b' ');
            *self.shared.unmasking.lock() =
                Some([start(target.uri.to_string().as_bytes()), start(raw)]);
        }
        self.enter(Phase::AwaitingHead);
        let mut failure =
            match self.sender.try_send_request(request(exchange, target, headers)).await {
                Ok(response) => {
                    self.is_http10 = response.version() == Version::HTTP_10;
                    self.enter(Phase::Streaming);
                    return Ok(response);
                }
                Err(failure) => failure,
            };
        let (is_unsent, error, server) =
            (failure.take_message().is_some(), failure.into_error(), to.name());
        Err(
            if let Some(from_upload) =
                error.source().and_then(|cause| cause.downcast_ref::<Error>())
            {
                from_upload.clone()
            } else if self.has_timed_out() && !is_unsent {
                Error::new(
                    Fault::ResponseTimeout,
                    format!("{server} was silent for {:?}", limits.response),
                )
            } else if error.is_parse() {
                Error::caused(
                    Fault::Protocol,
                    &format!("{server} sent an invalid response"),
                    &error,
                )
            } else {
                let fault = if is_unsent { Fault::Refused } else { Fault::Terminated };
                Error::caused(fault, &format!("{server} closed the connection"), &error)
            },
        )
    }
}

fn request(exchange: &Exchange, target: &Target, headers: HeaderMap) -> Request<Upload> {
    let waits = exchange.has_body() && headers::has_token(&headers, EXPECT, "100-continue");
    let go_ahead = waits.then(|| Arc::new(Notify::new()));
    let mut request = Request::new(exchange.upload(go_ahead.clone()));
    *request.method_mut() = exchange.head.method.clone();
    *request.uri_mut() = target.uri.clone();
    *request.headers_mut() = headers;
    // hyper keeps the case of the names there.
    *request.extensions_mut() = exchange.head.extensions.clone();
    let client = exchange.client.clone().filter(|_| exchange.head.version == Version::HTTP_11);
    hyper::ext::on_informational(&mut request, move |interim| match (interim.status(), &client) {
        // hyper tells the client to continue when its body is first read.
        (StatusCode::CONTINUE, _) => go_ahead.iter().for_each(|go_ahead| go_ahead.notify_one()),
        (StatusCode::SWITCHING_PROTOCOLS, _) | (_, None) => {}
        (status, Some(client)) => client.send_interim(status, interim.headers().clone()),
    });
    request
}

impl Drop for Connection {
    fn drop(&mut self) {
        if !self.shared.is_in(Phase::HandedOver) {
            self.task.abort();
        }
    }
}

/// A server's socket as hyper sees it.
struct Socket {
    stream: Stream,
    shared: Arc<Shared>,
    turn: Turn,
}

impl Socket {
    /// A server may answer and close before it has read the whole request. hyper would report
    /// the failed write and lose the answer, so writing stalls instead, and reading decides.
    fn stall_on_error<T>(&self, outcome: Poll<io::Result<T>>) -> Poll<io::Result<T>> {
        match outcome {
            Poll::Ready(Err(_)) if !self.shared.is_in(Phase::HandedOver) => Poll::Pending,
            outcome => outcome,
        }
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let Self { stream, shared, turn } = self.get_mut();
        let room = buffer.remaining();
        ready!(turn.poll(cx, |cx| {
            if transfers::is_busy() {
                // hyper sizes its buffer by how much a read brings.
                let mut part =
                    ReadBuf::new(buffer.initialize_unfilled_to(room.min(BUSY_CHUNK_BYTES)));
                ready!(Pin::new(stream).poll_read(cx, &mut part))?;
                let length = part.filled().len();
                buffer.advance(length);
            } else {
                ready!(Pin::new(stream).poll_read(cx, buffer))?;
            }
            Poll::Ready(io::Result::Ok(room - buffer.remaining()))
        }))?;
        shared.watchdog.feed();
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
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let this = self.get_mut();
        let mut unmasking = this.shared.unmasking.lock();
        let outcome = match (&mut *unmasking, data.iter().find(|part| !part.is_empty())) {
            (Some([masked, raw]), Some(first)) => {
                let length = first.len().min(masked.len());
                if first[..length] != masked[..length] {
                    return Poll::Ready(Err(io::Error::other(
                        "the last request is still being sent",
                    )));
                }
                Pin::new(&mut this.stream).poll_write(cx, &raw[..length]).map_ok(|written| {
                    masked.drain(..written);
                    raw.drain(..written).len()
                })
            }
            _ => stream::poll_write(&mut this.stream, cx, data),
        };
        unmasking.take_if(|[masked, _]| masked.is_empty());
        if matches!(outcome, Poll::Ready(Ok(_))) {
            this.shared.watchdog.feed();
        }
        this.stall_on_error(outcome)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let outcome = Pin::new(&mut self.stream).poll_flush(cx);
        self.stall_on_error(outcome)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

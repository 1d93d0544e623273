//! A response's body on its way out.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use http::Response;
use hyper::body::{Frame, SizeHint};

use super::streams::set_awaits_client;
use crate::grpc::{self, Code};
use crate::server::state::{Busy, Unsent};
use crate::{Body, Error};

/// A slow client shows that it is reading only as each piece leaves.
const PIECE_BYTES: usize = 32 * 1024;

/// Bytes that count as unsent until hyper has finished with them.
pub(super) struct Piece {
    bytes: Bytes,
    _unsent: Unsent,
}

impl Buf for Piece {
    fn remaining(&self) -> usize {
        self.bytes.len()
    }

    fn chunk(&self) -> &[u8] {
        &self.bytes
    }

    fn advance(&mut self, count: usize) {
        self.bytes.advance(count);
    }
}

pub(super) struct ResponseBody {
    body: Body,
    /// What is left of its last frame.
    rest: Bytes,
    busy: Busy,
    /// While a gRPC call has no status: the name in which to give it one, if it breaks off.
    open_call: Option<&'static str>,
}

impl ResponseBody {
    /// Counts the response, or has it counted once a call's status is known.
    pub(super) fn wrap(
        response: Response<Body>,
        busy: Busy,
        is_call: bool,
        proxy: &'static str,
    ) -> Response<Self> {
        let (status, counters) = (response.status(), &busy.0.counters);
        let code = is_call.then(|| Code::read(response.headers())).flatten();
        let is_open = is_call && code.is_none() && grpc::has_media_type(response.headers());
        match code {
            Some(code) => counters.count_call(code),
            None if is_open => {}
            None if is_call => counters.count_call(Code::of_response(&response)),
            None => counters.count(status),
        }
        response.map(|body| Self {
            body,
            rest: Bytes::new(),
            busy,
            open_call: is_open.then_some(proxy),
        })
    }

    fn end_call(&mut self, code: Code) {
        if self.open_call.take().is_some() {
            self.busy.0.counters.count_call(code);
        }
    }
}

impl hyper::body::Body for ResponseBody {
    type Data = Piece;
    type Error = Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Piece>, Error>>> {
        if self.rest.is_empty() {
            set_awaits_client(false);
            let frame = match (ready!(Pin::new(&mut self.body).poll_frame(cx)), self.open_call) {
                (Some(Err(error)), Some(proxy)) => Frame::trailers(grpc::trailers(&error, proxy)),
                (Some(frame), _) => frame?,
                (None, _) => {
                    self.end_call(Code::UNKNOWN);
                    return Poll::Ready(None);
                }
            };
            match frame.into_data().map_err(Frame::into_trailers) {
                Ok(data) => self.rest = data,
                Err(trailers) => {
                    let trailers = trailers.unwrap_or_default();
                    self.end_call(Code::read(&trailers).unwrap_or(Code::UNKNOWN));
                    return Poll::Ready(Some(Ok(Frame::trailers(trailers))));
                }
            }
        }
        // A gRPC client may pause a stream for as long as it likes.
        set_awaits_client(self.open_call.is_none());
        let length = self.rest.len().min(PIECE_BYTES);
        let piece = Piece { bytes: self.rest.split_to(length), _unsent: Unsent::new(&self.busy.0) };
        Poll::Ready(Some(Ok(Frame::data(piece))))
    }

    fn is_end_stream(&self) -> bool {
        self.rest.is_empty() && self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        let left = self.body.size_hint().exact().map(|left| left + self.rest.len() as u64);
        left.map_or_else(SizeHint::default, SizeHint::with_exact)
    }
}

impl Drop for ResponseBody {
    fn drop(&mut self) {
        self.end_call(Code::CANCELLED);
    }
}

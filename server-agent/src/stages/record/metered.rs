//! A response's body, counted as it goes, and read ahead if it is large.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use fareway_proxy::{Body, Error};
use hyper::body::{Body as _, Frame, SizeHint};

use super::timed::Timed;
use crate::buffers::{Disk, ReadAhead};
use crate::load::{HostGuard, Load};
use crate::request::{self, Sender, Served};

/// Up to this many bytes fit in the sockets' buffers, and need no reading ahead.
const FITS_IN_SOCKETS: u64 = 32 * 1024;

pub(super) struct Metered {
    source: Timed,
    load: Arc<Load>,
    /// Present for a body that may be large, until reading ahead has been set up.
    disk: Option<Arc<Disk>>,
    from_client_agent: bool,
    host_guard: Option<HostGuard>,
    is_chunked: bool,
    sent: u64,
}

impl Metered {
    /// Takes over the body and the guards of a backend's response.
    pub(super) fn wrap(
        context: &request::Context,
        served: &mut Served,
        load: &Arc<Load>,
        disk: &Arc<Disk>,
    ) {
        let body = std::mem::take(served.response.body_mut());
        let length = body.size_hint().exact();
        let may_be_large = length.is_none_or(|length| length > FITS_IN_SOCKETS);
        *served.response.body_mut() = Body::new(Self {
            source: Timed { body, guard: served.queue_guard.take() },
            load: load.clone(),
            disk: (may_be_large && !context.is_grpc).then(|| disk.clone()),
            from_client_agent: context.sender == Sender::ClientAgent,
            host_guard: served.host_guard.take(),
            is_chunked: length.is_none(),
            sent: 0,
        });
    }

    fn on_data(&mut self, length: u64) {
        self.sent += length;
        self.load.meter.count_bytes(self.from_client_agent, length);
        self.host_guard.iter().for_each(|host_guard| host_guard.on_bytes(length));
        let is_large = !self.is_chunked || self.sent > FITS_IN_SOCKETS;
        if let Some(disk) = self.disk.take_if(|_| is_large && !self.source.is_end_stream()) {
            self.source.body = ReadAhead::wrap(Body::new(std::mem::take(&mut self.source)), &disk);
        }
    }
}

impl hyper::body::Body for Metered {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Error>>> {
        let frame = ready!(Pin::new(&mut self.source).poll_frame(cx)?);
        if let Some(data) = frame.as_ref().and_then(Frame::data_ref) {
            self.on_data(data.len() as u64);
        }
        Poll::Ready(frame.map(Ok))
    }

    fn is_end_stream(&self) -> bool {
        self.source.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.source.size_hint()
    }
}

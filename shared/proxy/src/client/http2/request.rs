//! One attempt on a leased stream.

use std::error::Error as _;
use std::future::poll_fn;
use std::iter::successors;
use std::sync::atomic::Ordering::Relaxed;

use h2::Reason;
use http::header::{CONNECTION, EXPECT, HOST, TRANSFER_ENCODING};
use http::uri::{Authority, Scheme};
use http::{HeaderMap, Request, Response, Uri, Version};
use hyper::body::Incoming;

use super::Lease;
use crate::client::target::Target;
use crate::message::deadline::Deadline;
use crate::message::upload::Upload;
use crate::{Destination, Error, Exchange, Fault, grpc, headers};

/// Why a server has certainly not begun a request.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::client) enum Refusal {
    /// It has no room on this connection, or is closing it.
    NotHere,
    NeedsHttp1,
}

/// Whether HTTP/2 can say all that a request does.
pub(in crate::client) fn can_carry(exchange: &Exchange, target: &Target) -> bool {
    let headers = &exchange.head.headers;
    exchange.upgrade.is_none()
        && !exchange.is_bound()
        && target.raw.is_none()
        && headers::items(headers, TRANSFER_ENCODING).count() <= 1
        && headers.get(HOST).is_none_or(|host| Authority::try_from(host.as_bytes()).is_ok())
}

impl Lease {
    /// Sends one attempt of `exchange`, and waits for the head of the response.
    pub(in crate::client) async fn send(
        &mut self,
        exchange: &Exchange,
        target: &Target,
        headers: HeaderMap,
        to: &Destination,
        deadline: &mut Deadline,
    ) -> Result<Response<Incoming>, (Error, Option<Refusal>)> {
        let invalid =
            || (Error::new(Fault::BadRequest, "HTTP/2 cannot carry this request's Host"), None);
        let request = request(exchange, target, headers, to).ok_or_else(invalid)?;
        let sending = self.sender.take().ok_or_else(invalid)?.try_send_request(request);
        let mut failure = tokio::select! {
            biased;
            outcome = sending => match outcome {
                Ok(response) => return Ok(response),
                Err(failure) => failure,
            },
            cause = poll_fn(|cx| deadline.poll_expired(cx)) => {
                return Err((Error::new(Fault::ResponseTimeout, format!("{} {cause}", to.name())), None));
            }
        };
        let (is_unsent, error) = (failure.take_message().is_some(), failure.into_error());
        let causes = || successors(error.source(), |&cause| cause.source());
        let from_h2 = causes().find_map(|cause| cause.downcast_ref::<h2::Error>());
        let is_closing = is_unsent || from_h2.is_some_and(h2::Error::is_go_away);
        let refusal = match from_h2.filter(|error| error.is_remote()).and_then(h2::Error::reason) {
            _ if is_unsent => Some(Refusal::NotHere),
            Some(Reason::HTTP_1_1_REQUIRED) if !is_closing => Some(Refusal::NeedsHttp1),
            Some(Reason::REFUSED_STREAM) if !is_closing => Some(Refusal::NotHere),
            // Only the streams past a GOAWAY's last one fail with it.
            Some(Reason::NO_ERROR) if is_closing => Some(Refusal::NotHere),
            _ => None,
        };
        self.shared
            .is_retired
            .fetch_or(is_closing || refusal.is_some() && self.is_alone(), Relaxed);
        let (fault, what) = match from_h2 {
            _ if let Some(from_upload) = exchange.upload_error() => {
                return Err((from_upload, None));
            }
            _ if refusal.is_some() => (Fault::Refused, "refused the request"),
            Some(error) if error.is_library() => (Fault::Protocol, "did not answer in HTTP/2"),
            Some(error) if error.is_reset() => (Fault::Incomplete, "reset the request"),
            _ => (Fault::Terminated, "closed the connection"),
        };
        Err((Error::caused(fault, &format!("{} {what}", to.name()), &error), refusal))
    }

    fn is_alone(&self) -> bool {
        self.shared.streams.load(Relaxed) == 1
    }
}

fn request(
    exchange: &Exchange,
    target: &Target,
    mut headers: HeaderMap,
    to: &Destination,
) -> Option<Request<Upload>> {
    let uri = Uri::builder()
        .scheme(if to.origin.is_tls() { Scheme::HTTPS } else { Scheme::HTTP })
        .authority(headers.get(HOST)?.as_bytes())
        .path_and_query(target.uri.path_and_query()?.clone());
    // hyper would not tell of a `100 Continue`, and a server can stop the upload by itself.
    headers::remove(&mut headers, |name| matches!(*name, HOST | CONNECTION | EXPECT));
    if let Some(left) = exchange.time_left() {
        headers.insert(grpc::TIMEOUT, grpc::timeout_value(left));
    }
    let mut request = Request::new(exchange.upload(None));
    *request.method_mut() = exchange.head.method.clone();
    *request.uri_mut() = uri.build().ok()?;
    *request.version_mut() = Version::HTTP_2;
    *request.headers_mut() = headers;
    Some(request)
}

//! Checks a file against the checksum in the user's list, or in its own name.
//!
//! It is held back for a short while, so that another mirror can be asked if it is wrong. One that takes
//! longer is checked as it streams, and cut short before its end if it is wrong.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use fareway_proxy::{Body, Error, Fault, headers};
use fareway_routing::Outcome;
use http::header::{ACCEPT_ENCODING, CONTENT_ENCODING, CONTENT_TYPE, RANGE};
use http::{Method, StatusCode, request};
use http_body_util::BodyExt;
use hyper::body::{Body as _, Frame, SizeHint};
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::{Instant, timeout_at};

use super::inquiry::{Depth, Inquiry};
use crate::proxy::fetch::{Fetched, SiteRequest};
use crate::repository::{Checksums, MAX_SMALL_BYTES, Verifier};
use crate::site::{AttemptHandle, Reason};

/// The most that is held of one body, and for how long.
pub(super) const MAX_HELD_BYTES: usize = 8 << 20;
const HOLD_TIME: Duration = Duration::from_secs(2);
/// The bytes that all requests together may hold.
static ROOM: Semaphore = Semaphore::const_new(64 << 20);

/// Returns whether the answer to a request can be verified, and if so asks for the file's own bytes.
pub(super) fn prepare(head: &mut request::Parts, checksums: &Checksums) -> bool {
    if checksums.is_small {
        headers::remove(&mut head.headers, |name| {
            name == RANGE || name.as_str().starts_with("if-")
        });
    }
    let is_verified = head.method == Method::GET;
    if is_verified && !head.headers.contains_key(RANGE) {
        head.headers.remove(ACCEPT_ENCODING);
    }
    is_verified
}

/// Whether the answer is the right file. `None` if that cannot be told yet, or at all.
pub(super) async fn hold(
    request: &SiteRequest,
    fetched: &mut Fetched,
    checksums: &Arc<Checksums>,
) -> Result<Option<bool>, Error> {
    if checksums.is_small && fetched.head.status.is_redirection() {
        take_from_redirect(request, fetched).await;
    }
    let is_right = match is_verifiable(fetched) {
        true if checksums.is_small => {
            let bytes = read_on(fetched, MAX_SMALL_BYTES, None).await?;
            fetched.ahead = bytes.into();
            Some(fetched.is_whole && checksums.accept(&fetched.ahead))
        }
        true => {
            read_ahead(fetched).await?;
            fetched.is_whole.then(|| checksums.accept(&fetched.ahead))
        }
        // A Metalink's checksum may be the only check that there is.
        false => checksums.is_small.then_some(false),
    };
    if is_right == Some(false) && checksums.is_small {
        fetched.attempt.site.mirrors(|mirrors| mirrors.on_wrong_checksum());
    }
    Ok(is_right)
}

/// The digest of a manifest in Docker's first format leaves out its signatures.
fn is_verifiable(fetched: &Fetched) -> bool {
    let headers = &fetched.head.headers;
    fetched.head.status == StatusCode::OK
        && headers.get(CONTENT_ENCODING).is_none_or(|coding| coding == "identity")
        && headers.get(CONTENT_TYPE).is_none_or(|kind| !kind.as_bytes().ends_with(b"+prettyjws"))
}

/// Makes the file that a redirect leads to the answer.
async fn take_from_redirect(request: &SiteRequest, fetched: &mut Fetched) {
    let (site, mirror, target) =
        (&fetched.attempt.site, &fetched.attempt.replica, request.exchange.target());
    let inquiry = Inquiry::new(&request.worker.upstreams, site, &request.exchange.head.headers);
    let next = inquiry.place(mirror, target).next(
        fetched.scope,
        fetched.head.status,
        &fetched.head.headers,
    );
    let Some(next) = next else { return };
    let end = inquiry.follow(mirror, target, next, Depth::Plain(MAX_SMALL_BYTES), |_| true).await;
    if let Some(end) = end.ok().filter(|end| end.has_ended) {
        (fetched.head, fetched.ahead, fetched.is_whole) = (end.head, end.body, true);
    }
}

/// Reads on toward the end of the body, while there is time and room.
pub(super) async fn read_ahead(fetched: &mut Fetched) -> Result<(), Error> {
    let left = fetched.body.size_hint().exact().unwrap_or(MAX_HELD_BYTES as u64);
    let room = (!fetched.is_whole && left <= MAX_HELD_BYTES as u64)
        .then(|| ROOM.try_acquire_many(left as u32));
    let Some(Ok(mut room)) = room else { return Ok(()) };
    let bytes = read_on(fetched, MAX_HELD_BYTES, Some(Instant::now() + HOLD_TIME)).await?;
    drop(room.split(room.num_permits().saturating_sub(bytes.len())));
    fetched.ahead = Bytes::from_owner(Held { bytes, _room: room });
    Ok(())
}

/// The body from its start, until it ends, has passed `max_bytes`, or the deadline comes.
async fn read_on(
    fetched: &mut Fetched,
    max_bytes: usize,
    deadline: Option<Instant>,
) -> Result<Vec<u8>, Error> {
    let mut bytes = fetched.ahead.to_vec();
    while !fetched.is_whole && bytes.len() <= max_bytes {
        let frame = match deadline {
            Some(deadline) => timeout_at(deadline, fetched.body.frame()).await,
            None => Ok(fetched.body.frame().await),
        };
        let Ok(frame) = frame else { break };
        let frame = frame.transpose()?;
        bytes.extend_from_slice(frame.as_ref().and_then(Frame::data_ref).map_or(&[], |data| data));
        fetched.is_whole = frame.is_none() || fetched.body.is_end_stream();
    }
    if fetched.is_whole {
        fetched.attempt.end(Outcome::Completed(None));
    }
    Ok(bytes)
}

struct Held {
    bytes: Vec<u8>,
    _room: SemaphorePermit<'static>,
}

impl AsRef<[u8]> for Held {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

/// The check of a body that has yet to come.
pub(super) struct Pending {
    verifier: Verifier,
    attempt: AttemptHandle,
}

impl Pending {
    pub(super) fn of(checksums: &Checksums, fetched: &Fetched) -> Option<Self> {
        let pending = || Self { verifier: checksums.verifier(), attempt: fetched.attempt.handle() };
        is_verifiable(fetched).then(pending)
    }

    pub(super) fn watch(self, source: Body) -> Body {
        Body::new(Verified { source, pending: Some(self) })
    }
}

struct Verified {
    source: Body,
    pending: Option<Pending>,
}

impl hyper::body::Body for Verified {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Error>>> {
        let this = self.get_mut();
        let frame = ready!(Pin::new(&mut this.source).poll_frame(cx)).transpose()?;
        let data = frame.as_ref().and_then(Frame::data_ref);
        this.pending.iter_mut().zip(data).for_each(|(pending, data)| pending.verifier.push(data));
        let is_last = data.is_none() || this.source.is_end_stream();
        if let Some(Pending { verifier, attempt }) = this.pending.take_if(|_| is_last)
            && !verifier.accepts()
        {
            attempt.report(Reason::WrongChecksum);
            let cause = format!("{} {}", attempt.replica.url, Reason::WrongChecksum);
            return Poll::Ready(Some(Err(Error::new(Fault::Protocol, cause))));
        }
        Poll::Ready(frame.map(Ok))
    }

    fn is_end_stream(&self) -> bool {
        self.pending.is_none()
    }

    fn size_hint(&self) -> SizeHint {
        self.source.size_hint()
    }
}

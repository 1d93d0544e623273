//! Reads a small request body before the backend is asked, so that a slow client holds no worker.
//! A chunked one then gets a `Content-Length`, which is all that some servers read.

use std::sync::Arc;
use std::time::{Duration, Instant};

use fareway_proxy::{Error, Fault, RequestBody, headers};
use http::header::{CONTENT_LENGTH, CONTENT_TYPE, EXPECT, TRAILER, TRANSFER_ENCODING};
use http::{HeaderMap, Request};
use hyper::body::Body as _;
use tokio::time::timeout;

use crate::buffers::{Gathered, Memory};
use crate::request::{Context, Flow};

/// How long a body of unknown length is awaited, unless it is of one of the types that follow.
/// It may be a stream, whose start the backend must see at once.
const STREAM_PATIENCE: Duration = Duration::from_millis(250);
const WHOLE_TYPES: [&str; 5] = [
    "application/x-www-form-urlencoded",
    "multipart/form-data",
    "application/json",
    "application/xml",
    "text/xml",
];

pub(crate) struct Gather {
    pub(crate) memory: Arc<Memory>,
    /// How long the client may be silent.
    pub(crate) idle: Duration,
}

impl Gather {
    pub(crate) async fn run<B: RequestBody + Unpin>(
        &self,
        context: &mut Context,
        request: &mut Request<Gathered<B>>,
    ) -> Flow<()> {
        let is_wanted = !request.body().is_end_stream()
            && request.body().size_hint().lower() <= Gathered::<B>::MAX_BYTES as u64
            && !request.headers().contains_key(TRAILER)
            && !context.is_grpc;
        if is_wanted {
            context.is_gathered = Box::pin(self.gather(request)).await?;
            context.arrived = Instant::now();
        }
        Ok(())
    }

    /// Returns whether the body is whole.
    async fn gather<B: RequestBody + Unpin>(
        &self,
        request: &mut Request<Gathered<B>>,
    ) -> Result<bool, Error> {
        let has_length = request.body().size_hint().exact().is_some();
        let may_stream = !has_length && !is_of_whole_type(request.headers());
        let patience = if may_stream { STREAM_PATIENCE } else { Duration::MAX };
        // A client that waits to be told to continue has not begun, and its upload may be large.
        if may_stream && request.headers().contains_key(EXPECT) {
            return Ok(false);
        }
        timeout(patience, self.read(request.body_mut())).await.unwrap_or(Ok(()))?;
        // Reading has told the client to continue.
        headers::remove(request.headers_mut(), |name| name == EXPECT);
        let Some(length) = request.body().whole_length() else { return Ok(false) };
        let headers = request.headers_mut();
        if !has_length && headers::items(headers, TRANSFER_ENCODING).count() <= 1 {
            headers::remove(headers, |name| name == TRANSFER_ENCODING);
            headers.insert(CONTENT_LENGTH, length.into());
        }
        Ok(true)
    }

    async fn read<B: RequestBody + Unpin>(&self, body: &mut Gathered<B>) -> Result<(), Error> {
        let cause = loop {
            match timeout(self.idle, body.gather_more(&self.memory)).await {
                Ok(Ok(true)) => {}
                Ok(Ok(false)) => return Ok(()),
                Ok(Err(error)) => break format!("the request broke off: {error}"),
                Err(_) => break format!("the request's body was silent for {:?}", self.idle),
            }
        };
        Err(Error::new(Fault::BadRequest, cause))
    }
}

fn is_of_whole_type(headers: &HeaderMap) -> bool {
    let kind = headers.get(CONTENT_TYPE).and_then(|kind| kind.to_str().ok()).unwrap_or_default();
    let kind = kind.split(';').next().unwrap_or_default().trim();
    WHOLE_TYPES.iter().any(|whole| kind.eq_ignore_ascii_case(whole))
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;
    use fareway_proxy::{Body, body};
    use futures_util::StreamExt;
    use http_body_util::StreamBody;
    use hyper::body::Frame;

    use super::*;
    use crate::request::Sender;
    use crate::stages::testing::{answered, context, get, handed_on};

    /// A chunked body of this type, with a second between its ten chunks of `size` bytes.
    fn trickled(kind: &str, size: usize) -> Request<Gathered<Body>> {
        let chunks = futures_util::stream::iter(0..10).then(move |n| async move {
            tokio::time::sleep(Duration::from_secs(n.min(1))).await;
            Ok(Frame::data(Bytes::from(vec![n as u8; size])))
        });
        let headers = [("transfer-encoding", "chunked"), ("content-type", kind)];
        get("/", &headers).map(|_| Gathered::new(Body::new(StreamBody::new(chunks))))
    }

    #[tokio::test(start_paused = true)]
    async fn a_small_form_is_awaited_and_anything_else_streams_on_whole() {
        for (kind, size, memory, seconds, length) in [
            ("Application/JSON; a=b", 60, 1_000, 9, Some("600")),
            ("application/x-ndjson", 60, 1_000, 0, None),
            ("application/json", 100_000, 1_000_000, 2, None),
            ("application/json", 60, 100, 1, None),
        ] {
            let stage =
                Gather { memory: Arc::new(Memory::new(memory)), idle: Duration::from_secs(5) };
            // The second time shows that the memory has been given back.
            for _ in 0..2 {
                let start = tokio::time::Instant::now();
                let mut request = trickled(kind, size);
                handed_on(stage.run(&mut context(Sender::Plain), &mut request).await);
                assert_eq!(start.elapsed().as_secs(), seconds, "{kind} {size}");
                let headers = request.headers();
                assert_eq!(
                    headers.get(CONTENT_LENGTH).map(|value| value.to_str().unwrap()),
                    length
                );
                assert_eq!(headers.contains_key(TRANSFER_ENCODING), length.is_none());
                let content = body::collect(request.into_body(), usize::MAX).await.unwrap();
                assert!(content.into_iter().eq((0..10).flat_map(|n| vec![n; size])));
            }
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_client_that_falls_silent_is_refused() {
        let stage =
            Gather { memory: Arc::new(Memory::new(1000)), idle: Duration::from_millis(500) };
        let outcome = stage.run(&mut context(Sender::Plain), &mut trickled("text/xml", 1)).await;
        assert_eq!(answered(outcome).response.status(), 400);
    }
}

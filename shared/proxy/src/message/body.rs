//! Response bodies.

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderValue, Response, StatusCode};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full, Limited};

use crate::{Error, Fault};

/// Any body that a handler can answer with.
pub type Body = UnsyncBoxBody<Bytes, Error>;

/// The body of a client's request: hyper's when serving, and one in memory in a handler's tests.
pub trait RequestBody:
    hyper::body::Body<Data = Bytes, Error: std::error::Error + Send + Sync + 'static> + Send + 'static
{
}

impl RequestBody for hyper::body::Incoming {}
impl RequestBody for Body {}

/// A body that is already in memory.
pub fn full(content: impl Into<Bytes>) -> Body {
    Body::new(Full::new(content.into()).map_err(|never| match never {}))
}

/// A whole response that is already in memory.
pub fn respond(
    status: StatusCode,
    kind: &'static str,
    content: impl Into<Bytes>,
) -> Response<Body> {
    let mut response = Response::new(full(content));
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(kind));
    response
}

/// A short answer in plain text.
pub fn text(status: StatusCode, content: impl Into<Bytes>) -> Response<Body> {
    respond(status, "text/plain; charset=utf-8", content)
}

/// Reads a body of at most `limit` bytes into memory.
pub async fn collect<B>(body: B, limit: usize) -> Result<Bytes, Error>
where
    B: hyper::body::Body<Error: std::error::Error + Send + Sync + 'static>,
{
    match Limited::new(body, limit).collect().await {
        Ok(collected) => Ok(collected.to_bytes()),
        Err(error) => Err(Error::new(Fault::Incomplete, format!("reading a body: {error}"))),
    }
}

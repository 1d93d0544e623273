//! Carries the ACME library's requests over the agent's own connections, and so with its `--ca-file`.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use fareway_formats::address::BaseUrl;
use fareway_proxy::{Destination, Exchange, Upstreams, body};
use futures_util::future::BoxFuture;
use http::header::RETRY_AFTER;
use http::{HeaderMap, Request, Response};
use http_body_util::{BodyExt, Full};
use instant_acme::{BodyWrapper, BytesResponse, Error, HttpClient};
use parking_lot::Mutex;

use super::timing::MAX_RETRY_AFTER;

const MAX_BYTES: usize = 1 << 20;
const TIME_LIMIT: Duration = Duration::from_secs(30);

type AnyError = Box<dyn std::error::Error + Send + Sync>;

#[derive(Clone)]
pub(crate) struct Transport {
    upstreams: Upstreams,
    /// From the last error response. The library does not pass it on.
    retry_after: Arc<Mutex<Option<Duration>>>,
}

impl Transport {
    pub(crate) fn new(upstreams: Upstreams) -> Self {
        Self { upstreams, retry_after: Arc::default() }
    }

    pub(super) fn take_retry_after(&self) -> Option<Duration> {
        self.retry_after.lock().take()
    }

    async fn send(self, request: Request<BodyWrapper<Bytes>>) -> Result<BytesResponse, AnyError> {
        let (head, content) = request.into_parts();
        let url = head.uri.to_string();
        let (origin, target) = BaseUrl::split(&url)?;
        let mut exchange = Exchange::internal(head.method, content.collect().await?.to_bytes());
        exchange.head.headers.extend(head.headers);
        let reply =
            self.upstreams.send(&Destination::anywhere(origin), target, &exchange, |_| ()).await?;
        let (head, content) = reply.response.into_parts();
        *self.retry_after.lock() = retry_after(&head.headers).filter(|_| !head.status.is_success());
        Ok(Response::from_parts(head, Full::new(body::collect(content, MAX_BYTES).await?)).into())
    }
}

impl HttpClient for Transport {
    fn request(
        &self,
        request: Request<BodyWrapper<Bytes>>,
    ) -> BoxFuture<'static, Result<BytesResponse, Error>> {
        let sending = tokio::time::timeout(TIME_LIMIT, self.clone().send(request));
        Box::pin(async {
            let silent =
                |_| Err(format!("the authority did not answer within {TIME_LIMIT:?}").into());
            sending.await.unwrap_or_else(silent).map_err(Error::Other)
        })
    }
}

fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let text = headers.get(RETRY_AFTER)?.to_str().ok()?;
    let until_date =
        || httpdate::parse_http_date(text).ok()?.duration_since(SystemTime::now()).ok();
    Some(text.parse().ok().map(Duration::from_secs).or_else(until_date)?.min(MAX_RETRY_AFTER))
}
